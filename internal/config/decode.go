package config

import (
	"net/textproto"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
	"golang.org/x/net/http/httpguts"
)

// decodePairs leaves out the sites, which start from the other settings.
func (d *document) decodePairs(pairs []pair, settings []setting) error {
	for _, p := range pairs {
		i := slices.IndexFunc(settings, func(s setting) bool { return s.key == p.key.Value })
		if i < 0 {
			return d.unknownKey(p.key, settings)
		}
		if isNull(p.value) {
			continue
		}
		if err := d.decodeValue(p.value, settings[i]); err != nil {
			return err
		}
	}
	return nil
}

func keysOf[T Config | Site | Rule | Route | Region]() []string {
	return keys(settingsOf(reflect.ValueOf(new(T)).Elem()))
}

func keys(settings []setting) []string {
	names := make([]string, len(settings))
	for i, s := range settings {
		names[i] = s.key
	}
	return names
}

func (d *document) unknownKey(key *yaml.Node, settings []setting) error {
	name, here := key.Value, keys(settings)
	// "secret:abc" with no space is a key, which must not be repeated.
	if before, _, found := strings.Cut(name, ":"); found {
		return d.errorf(key, "%q needs a space after its colon", before)
	}
	hint := suggestion(name, here)
	switch {
	case slices.Contains(here, name+"s"):
	case strings.HasSuffix(strings.TrimSuffix(name, "s"), "header") && !strings.HasPrefix(name, "remove") && !strings.HasPrefix(name, "bypass"):
		// The nearest key may be the one that would publish a secret.
		hint = "; a site's or route's request_headers go to the origin, and a site's or rule's set_headers to every client"
	case slices.Contains(keysOf[Rule](), name):
		hint = "; it belongs in one of the rules"
	case slices.Contains(keysOf[Config](), name):
		hint = "; it belongs at the top level"
	case slices.Contains(keysOf[Site](), name) && !slices.Contains(here, strings.TrimSuffix(name, "s")):
		hint = "; it belongs in one of the sites"
	case slices.Contains(keysOf[Region](), name) && hint == "":
		hint = "; it belongs in one of the regions"
	case slices.Contains(keysOf[Route](), name) && !slices.Contains(here, strings.TrimSuffix(name, "s")):
		hint = "; it belongs in one of the routes"
	}
	return d.errorf(key, "unknown key %q%s", name, hint)
}

func (d *document) decodeValue(n *yaml.Node, s setting) (err error) {
	switch p := s.value.Addr().Interface().(type) {
	case *[]Site:
		return nil // left to decodeSites
	case *[]Rule:
		*p, err = d.decodeRules(n)
		return err
	case *[]Device:
		*p, err = d.decodeDevices(n)
		return err
	case *[]Region:
		*p, err = d.decodeRegions(n)
		return err
	case **Location:
		*p, err = d.decodeLocation(n)
		return err
	case *StatusTTL:
		*p, err = d.decodeStatusTTL(n, s.key)
		return err
	case *[]Route:
		*p, err = d.decodeRoutes(n)
		return err
	case *map[string]string:
		own, err := d.decodeHeaders(n, s.key)
		*p = overlaid(*p, own)
		return err
	case *RequestHeaders:
		own, err := d.decodeRequestHeaders(n, s.key)
		*p = overlaid(*p, own)
		return err
	}
	if !s.isList() || n.Kind != yaml.SequenceNode {
		return d.decodeScalar(n, s.key, func(text string) error { return s.set(d.resolve(s, text)) })
	}
	s.value.SetZero()
	for _, item := range n.Content {
		if err := d.decodeScalar(item, s.key, func(text string) error { return s.add(d.resolve(s, text)) }); err != nil {
			return err
		}
	}
	return nil
}

func (d *document) decodeScalar(n *yaml.Node, key string, store func(string) error) error {
	text, err := d.scalar(n, key)
	if err != nil {
		return err
	}
	if err := store(text); err != nil {
		return d.errorf(n, "%s: %w", key, err)
	}
	return nil
}

// resolve makes a relative path start from the file's own folder.
func (d *document) resolve(s setting, text string) string {
	if s.tag.Get("check") != "file" || text == "" || text == "-" || filepath.IsAbs(text) {
		return text
	}
	return filepath.Join(filepath.Dir(d.path), text)
}

func (d *document) decodeStruct(n *yaml.Node, what string, into reflect.Value) error {
	pairs, err := d.pairs(n, what, 0)
	if err != nil {
		return err
	}
	return d.decodePairs(pairs, settingsOf(into.Elem()))
}

func (d *document) decodeSites(cfg *Config) error {
	for _, n := range listAt(d.top, "sites") {
		if err := d.decodeStruct(n, "a site", reflect.ValueOf(cfg.AddSite(nil))); err != nil {
			return err
		}
		d.siteLines = append(d.siteLines, n.Line)
	}
	return nil
}

func (d *document) decodeRules(list *yaml.Node) ([]Rule, error) {
	var rules []Rule
	for _, n := range items(list) {
		rule := noRule
		if err := d.decodeStruct(n, "a rule", reflect.ValueOf(&rule)); err != nil {
			return nil, err
		}
		if err := rule.validate(); err != nil {
			return nil, d.errorf(n, "%w", err)
		}
		if len(rules) > 0 && matchesAll(rules[len(rules)-1].Path) {
			return nil, d.errorf(n, "this rule is never reached: the one before it matches every path, and only the first match applies")
		}
		rules = append(rules, rule)
	}
	return rules, nil
}

// framingHeaders say where a response ends, so no rule may touch them.
var framingHeaders = []string{
	"Connection", "Content-Encoding", "Content-Length", "Content-Range", "Keep-Alive",
	"Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
}

func (d *document) decodeHeaders(n *yaml.Node, key string) (map[string]string, error) {
	pairs, err := d.pairs(n, key, 0)
	if err != nil {
		return nil, err
	}
	headers := map[string]string{}
	for _, p := range pairs {
		name := textproto.CanonicalMIMEHeaderKey(p.key.Value)
		value, err := d.scalar(p.value, key)
		value = strings.TrimSpace(value)
		_, repeated := headers[name]
		switch {
		case err != nil:
			return nil, err
		case !httpguts.ValidHeaderFieldName(name):
			return nil, d.errorf(p.key, "%s: %q is not a header name", key, name)
		case !httpguts.ValidHeaderFieldValue(value):
			return nil, d.errorf(p.value, "%s: the value of %s has a line break or control character", key, name)
		case slices.Contains(framingHeaders, name):
			return nil, d.errorf(p.key, "%s: %s frames the response and cannot be changed", key, name)
		case repeated:
			return nil, d.errorf(p.key, "%s: %s is set twice", key, name)
		}
		headers[name] = value
	}
	return headers, nil
}
