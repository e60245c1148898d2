package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/agnivade/levenshtein"
	"golang.org/x/net/http/httpguts"
)

// setting is a field with a key tag. Its other tags are:
//
//	default  its value unless given, written as a user would
//	help     its flag's help; without one it can only be set in the file
//	role     what a node must be for it to have the flag: edge, coordinator, cluster
//	reload   yes if SIGHUP applies it
//	oneof    the values allowed
//	check    address, file, host, path, pattern, positive, region, seed, share or token
//
// role and reload on an embedded struct hold for all its fields.
type setting struct {
	key     string
	tag     reflect.StructTag
	value   reflect.Value
	choices []string
	roles   string
	reloads bool
}

// settingsOf lists the settings of an addressable struct.
func settingsOf(owner reflect.Value) []setting {
	var all []setting
	for field, value := range owner.Fields() {
		own := []setting{{key: field.Tag.Get("key"), tag: field.Tag, value: value}}
		if oneof := field.Tag.Get("oneof"); oneof != "" {
			own[0].choices = strings.Split(oneof, ",")
		}
		if field.Anonymous {
			own = settingsOf(value)
		} else if own[0].key == "" {
			continue
		}
		for _, s := range own {
			s.roles += field.Tag.Get("role")
			s.reloads = s.reloads || field.Tag.Get("reload") == "yes"
			all = append(all, s)
		}
	}
	return all
}

func withDefaults[T Config | Rule]() T {
	var owner T
	for _, s := range settingsOf(reflect.ValueOf(&owner).Elem()) {
		if text, ok := s.tag.Lookup("default"); ok {
			if err := s.set(text); err != nil {
				panic(fmt.Sprintf("default of %s: %v", s.key, err))
			}
		}
	}
	return owner
}

func (s setting) isList() bool { return s.value.Kind() == reflect.Slice }

// set replaces the value. A list's items are separated by commas.
func (s setting) set(text string) error {
	if !s.isList() {
		return s.parse(s.value, text)
	}
	s.value.SetZero()
	for item := range strings.SplitSeq(text, ",") {
		if strings.TrimSpace(item) == "" {
			continue
		}
		if err := s.add(item); err != nil {
			return err
		}
	}
	return nil
}

// add appends one item to a list.
func (s setting) add(text string) error {
	if networks, is := s.value.Addr().Interface().(*Networks); is {
		return networks.add(strings.TrimSpace(text))
	}
	item := reflect.New(s.value.Type().Elem()).Elem()
	if err := s.parse(item, text); err != nil {
		return err
	}
	s.value.Set(reflect.Append(s.value, item))
	return nil
}

func (s setting) parse(into reflect.Value, text string) (err error) {
	text = strings.TrimSpace(text)
	switch p := into.Addr().Interface().(type) {
	case *string:
		*p, err = s.parseText(text)
	case *Secret:
		*p = Secret(text)
	case *bool:
		*p, err = parseSwitch(text)
	case *int:
		*p, err = parseCount(text)
	case *float64:
		*p, err = parseNumber(text)
	case *Size:
		*p, err = ParseSize(text)
	case *time.Duration:
		*p, err = ParseDuration(text)
	case **time.Duration: // for a setting in which 0 differs from none
		*p = new(time.Duration)
		**p, err = ParseDuration(text)
	case *netip.Prefix:
		*p, err = parseNetwork(text)
	case *Rate:
		*p, err = parseRate(text)
	case *Origin:
		*p, err = ParseOrigin(text)
	default:
		panic(fmt.Sprintf("setting %s: no parser for %T", s.key, p))
	}
	switch check := s.tag.Get("check"); {
	case err != nil:
		return err
	case check == "positive" && into.IsZero():
		return errors.New("must be more than 0")
	case check == "share" && into.Float() > 1:
		return fmt.Errorf("%s is more than 1 (100%%)", text)
	}
	return nil
}

func (s setting) parseText(text string) (string, error) {
	if choices := s.choices; len(choices) > 0 {
		if i := slices.IndexFunc(choices, func(choice string) bool { return strings.EqualFold(choice, text) }); i >= 0 {
			return choices[i], nil
		}
		return "", fmt.Errorf("%q is not one of %s%s", text, strings.Join(choices, ", "), suggestion(text, choices))
	}
	switch check := s.tag.Get("check"); {
	case text == "":
	case check == "address":
		_, port, err := net.SplitHostPort(text)
		if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
			return "", fmt.Errorf("%q is not an address such as 127.0.0.1:8080 or :8080", text)
		}
	case check == "seed":
		_, err := ParseSeed(text)
		return text, err
	case check == "region":
		return parseHostPort(text, regionPort)
	case check == "host" && !isHost(text):
		return "", fmt.Errorf("%q is not an IP address or a host name, with no port", text)
	case check == "token" && !httpguts.ValidHeaderFieldName(text):
		return "", fmt.Errorf("%q is not a name of letters, digits, dots, dashes and underscores", text)
	case check == "path" && text[0] != '/':
		return "", fmt.Errorf("%q must start with /", text)
	case check == "pattern" && text[0] != '/' && text[0] != '*':
		return "", fmt.Errorf("%q must start with / or *", text)
	}
	return text, nil
}

// nearest returns the choice that word is most likely a slip for, or "".
func nearest(word string, choices []string) string {
	const longest = 64 // distances take quadratic time
	if len(word) > longest {
		return ""
	}
	word = strings.ToLower(word)
	best, bestDistance := "", max(2, len(word)/2)+1
	for _, choice := range choices {
		if d := levenshtein.ComputeDistance(word, strings.ToLower(choice)); d < bestDistance {
			best, bestDistance = choice, d
		}
	}
	return best
}

// suggestion is "; did you mean X?" if a choice is near word, else empty.
func suggestion(word string, choices []string) string {
	if near := nearest(word, choices); near != "" {
		return "; did you mean " + near + "?"
	}
	return ""
}
