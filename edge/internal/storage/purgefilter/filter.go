// Package purgefilter decides which objects a narrowed purge reaches: one for some tags of one site, say, or for a
// regular expression.
package purgefilter

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/internal/urlpart"
)

// Matching takes at most a step for each instruction and byte of text, so these bound what a pattern can cost.
const (
	maxPatternLength       = 2048
	maxPatternInstructions = 2048
)

// Filter never changes.
type Filter struct {
	encoded string
	tags    []string
	*conditions
}

// conditions are all of a filter but its tags.
type conditions struct {
	key                                     string // the same for equal conditions
	target, targetPrefix, host              string
	exceptHosts                             []string
	targetPattern, hostPattern, typePattern *pattern
}

// Compile fails only on a pattern that is malformed or too large.
func Compile(f *api.PurgeFilter) (*Filter, error) {
	encoded, err := proto.Marshal(f)
	if err != nil {
		return nil, errors.New("a pattern is not UTF-8")
	}
	untagged := proto.CloneOf(f)
	untagged.Tags = nil
	key, _ := proto.Marshal(untagged) // It is part of what has just been encoded.
	c := &conditions{key: string(key), target: string(f.Target), targetPrefix: string(f.TargetPrefix), host: f.Host, exceptHosts: f.ExceptHosts}
	for p, text := range map[**pattern]string{&c.targetPattern: f.TargetPattern, &c.hostPattern: f.HostPattern, &c.typePattern: f.TypePattern} {
		if *p, err = compilePattern(text); err != nil {
			return nil, err
		}
	}
	compiled := &Filter{encoded: string(encoded), conditions: c}
	for _, tag := range f.Tags {
		compiled.tags = append(compiled.tags, string(tag))
	}
	return compiled, nil
}

// A pattern is tried only on text that has its literal, since that is a hundred times quicker to look for.
type pattern struct {
	*regexp.Regexp
	literal string
}

// requiredLiteral returns the longest text that it can tell is in every match.
func requiredLiteral(tree *syntax.Regexp) (longest string) {
	switch tree.Op {
	case syntax.OpLiteral:
		if tree.Flags&syntax.FoldCase == 0 && !slices.Contains(tree.Rune, utf8.RuneError) { // That stands for any bad byte.
			return string(tree.Rune)
		}
	case syntax.OpConcat, syntax.OpCapture, syntax.OpPlus:
		for _, part := range tree.Sub {
			if literal := requiredLiteral(part); len(literal) > len(longest) {
				longest = literal
			}
		}
	}
	return longest
}

func compilePattern(text string) (*pattern, error) {
	if text == "" {
		return nil, nil
	}
	if len(text) > maxPatternLength {
		return nil, fmt.Errorf("a pattern is longer than the limit of %d bytes", maxPatternLength)
	}
	tree, err := syntax.Parse(text, syntax.Perl)
	if err != nil {
		return nil, fmt.Errorf("a pattern is not an RE2 expression: %w", err)
	}
	if program, err := syntax.Compile(tree.Simplify()); err != nil || len(program.Inst) > maxPatternInstructions {
		return nil, fmt.Errorf("a pattern expands to more than the limit of %d instructions", maxPatternInstructions)
	}
	compiled, err := regexp.Compile(text)
	return &pattern{compiled, requiredLiteral(tree)}, err
}

// Encoded returns what Decode reads. It is empty for a nil filter.
func (f *Filter) Encoded() string {
	if f == nil {
		return ""
	}
	return f.encoded
}

// Decode compiles an encoded filter.
func Decode(encoded string) (*Filter, error) {
	f := new(api.PurgeFilter)
	if err := proto.Unmarshal([]byte(encoded), f); err != nil {
		return nil, err
	}
	return Compile(f)
}

// Respelt returns the filter with its target and its prefix in another spelling, or f itself if they have none.
func (f *Filter) Respelt(target, prefix func(string) string) *Filter {
	if f == nil {
		return nil
	}
	message := new(api.PurgeFilter)
	_ = proto.Unmarshal([]byte(f.encoded), message) // Compile encoded it.
	if f.target != "" {
		message.Target = []byte(target(f.target))
	}
	if message.TargetPrefix = []byte(prefix(f.targetPrefix)); string(message.Target) == f.target && string(message.TargetPrefix) == f.targetPrefix {
		return f
	}
	respelt, _ := Compile(message) // It has the same patterns.
	return respelt
}

// hold reports whether an object meets the conditions. One whose head is not at hand has every type.
func (c *conditions) hold(name string, head httpcache.Head) bool {
	hostPort, target := splitName(name)
	host := urlpart.Hostname(hostPort)
	covers := func(pattern string) bool { return CoversHost(pattern, host) }
	return (c.target == "" || c.target == target) && strings.HasPrefix(target, c.targetPrefix) &&
		(c.host == "" || covers(c.host)) && !slices.ContainsFunc(c.exceptHosts, covers) &&
		(matches(c.hostPattern, host) || matches(c.hostPattern, hostPort)) && matches(c.targetPattern, target) &&
		(c.typePattern == nil || len(head) == 0 || c.typePattern.MatchString(httpcache.Value(head, "Content-Type")))
}

func matches(p *pattern, text string) bool {
	return p == nil || strings.Contains(text, p.literal) && p.MatchString(text)
}

// CoversHost reports whether a site's name or wildcard takes in a host, or a narrower wildcard.
func CoversHost(pattern, host string) bool {
	if suffix, wild := strings.CutPrefix(pattern, "*"); wild {
		return strings.HasSuffix(host, suffix)
	}
	return host == pattern
}

func splitName(name string) (host, target string) {
	slash := max(strings.IndexByte(name, '/'), 0)
	return name[:slash], name[slash:]
}
