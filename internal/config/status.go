package config

import (
	"regexp"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
)

// StatusTTL holds lifetimes by status, such as 404, or by class, such as 4 for 4xx.
type StatusTTL map[int]time.Duration

// Of returns the lifetime given to a status, or else to its class.
func (s StatusTTL) Of(status int) (lifetime time.Duration, given bool) {
	if lifetime, given = s[status]; !given {
		lifetime, given = s[status/100]
	}
	return lifetime, given
}

var statusSyntax = regexp.MustCompile(`^[2-5](\d\d|xx)$`)

func (d *document) decodeStatusTTL(n *yaml.Node, key string) (StatusTTL, error) {
	if n.Kind == yaml.ScalarNode || n.Kind == yaml.SequenceNode {
		return nil, d.errorf(n, "%s needs a lifetime for each status, such as {404: 1m, 5xx: 2s}", key)
	}
	pairs, err := d.pairs(n, key, 0)
	if err != nil {
		return nil, err
	}
	lifetimes := StatusTTL{}
	for _, p := range pairs {
		written := strings.ToLower(p.key.Value)
		if !statusSyntax.MatchString(written) {
			return nil, d.errorf(p.key, "%s: %q is neither a status from 200 to 599 nor a class such as 4xx", key, p.key.Value)
		}
		status, _ := strconv.Atoi(strings.TrimSuffix(written, "xx"))
		if err := d.decodeScalar(p.value, key, func(text string) (err error) {
			lifetimes[status], err = ParseDuration(strings.TrimSpace(text))
			return err
		}); err != nil {
			return nil, err
		}
	}
	return lifetimes, nil
}
