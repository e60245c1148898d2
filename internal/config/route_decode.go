package config

import (
	"maps"
	"net/textproto"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
	"golang.org/x/net/http/httpguts"
)

func (d *document) decodeRoutes(list *yaml.Node) ([]Route, error) {
	var routes []Route
	for _, n := range items(list) {
		var route Route
		pairs, err := d.pairs(n, "a route", 0)
		if err != nil {
			return nil, err
		}
		settings := settingsOf(reflect.ValueOf(&route).Elem())
		if err := d.decodePairs(pairs, settings); err != nil {
			return nil, err
		}
		// Elsewhere an empty value is no value. Here that would switch a guard off, or widen a route to every path.
		for _, p := range pairs {
			if settings[slices.Index(keys(settings), p.key.Value)].value.IsZero() {
				return nil, d.errorf(p.key, "%s: is empty; give it a value, or remove it", p.key.Value)
			}
		}
		if err := route.validate(); err != nil {
			return nil, d.errorf(n, "%w", err)
		}
		if route.Directs() && slices.ContainsFunc(routes, func(r Route) bool { return r.Directs() && r.MatchesAll() }) {
			return nil, d.errorf(n, "no request goes this way: an earlier route takes every path, and only the first destination applies")
		}
		routes = append(routes, route)
	}
	return routes, nil
}

// nginxVariable finds what someone has carried over in the belief that it will be replaced.
var nginxVariable = regexp.MustCompile(`\$([1-9]\b|(host|scheme|uri|args|is_args)\b|(http|proxy|remote|request|server)_[a-z])`)

// cacheHeaders are how the cache asks for what it lacks.
var cacheHeaders = []string{"Range", "If-Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since"}

// decodeRequestHeaders repeats no value in its errors, nor a name that may have one stuck to it.
func (d *document) decodeRequestHeaders(n *yaml.Node, key string) (RequestHeaders, error) {
	pairs, err := d.pairs(n, key, 0)
	if err != nil {
		return nil, err
	}
	headers := RequestHeaders{}
	for _, p := range pairs {
		name := textproto.CanonicalMIMEHeaderKey(p.key.Value)
		_, repeated := headers[name]
		switch {
		case !httpguts.ValidHeaderFieldName(name) || isNull(p.value):
			return nil, d.errorf(p.key, `%s: expected "Name: value", with a space after the colon; "" removes a header`, key)
		case name == "Host":
			return nil, d.errorf(p.key, "%s: Host is set by origin_host", key)
		case slices.Contains(framingHeaders, name), slices.Contains(cacheHeaders, name):
			return nil, d.errorf(p.key, "%s: %s is the cache's own and cannot be changed", key, name)
		case repeated:
			return nil, d.errorf(p.key, "%s: %s is set twice", key, name)
		}
		value, err := d.decodeHeaderValue(p.value, key+": "+name)
		if err != nil {
			return nil, err
		}
		headers[name] = value
	}
	return headers, nil
}

func (d *document) decodeHeaderValue(n *yaml.Node, what string) (value HeaderValue, err error) {
	if n.Kind == yaml.MappingNode {
		if len(n.Content) != 2 || n.Content[0].Value != "file" || dealias(n.Content[1]).Value == "" {
			return value, d.errorf(n, "%s: expected a value, or {file: PATH}", what)
		}
		return value, d.decodeStruct(n, what, reflect.ValueOf(&value))
	}
	text, err := d.scalar(n, what)
	switch text = strings.TrimSpace(text); {
	case err != nil:
		return value, err
	case !httpguts.ValidHeaderFieldValue(text):
		return value, d.errorf(n, "%s: the value has a line break or control character", what)
	case strings.HasPrefix(text, "$") && nginxVariable.MatchString(text):
		return value, d.errorf(n, "%s: there are no variables; every origin is sent X-Forwarded-For, -Proto and -Host", what)
	}
	return HeaderValue{Text: Secret(text)}, nil
}

// overlaid returns the entries of both maps, those of above winning. It changes neither.
func overlaid[M ~map[string]V, V string | HeaderValue](below, above M) M {
	if len(below) == 0 {
		return above
	}
	both := maps.Clone(below)
	maps.Copy(both, above)
	return both
}
