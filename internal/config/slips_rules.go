package config

import (
	"cmp"
	"fmt"
	"net/url"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// writtenRule is a rule with its place in the file.
type writtenRule struct {
	*Rule
	node *yaml.Node
}

// rules reviews the rules of a site or of the top level, each by itself.
func (r *review) rules(rules []Rule, owner []pair) []writtenRule {
	var all []writtenRule
	nodes := listAt(owner, "rules")
	for i := range min(len(rules), len(nodes)) {
		rule, node := &rules[i], nodes[i]
		written := r.pairs(node)
		all = append(all, writtenRule{rule, node})
		switch {
		case rule.acts() || keyAt(written, "bypass") != nil:
		case keyAt(written, "ttl") != nil:
			r.addf(node, "ttl: 0 leaves the origin's lifetime as it is; to store nothing, write bypass: true")
		case i+1 < len(rules) && len(rules[i+1].Path) == 0:
			r.addf(node, "this rule has no action, and the next has no path, so it applies to the whole site; remove the - on line %d, or write bypass: false here", nodes[i+1].Line)
		default:
			r.addf(node, "this rule has no action; if it is only to keep later rules from its paths, write bypass: false")
		}
		if len(rule.Path) == 0 && (rule.TTL > 0 || rule.Bypass || rule.StripCookies) {
			r.addf(node, "this rule has no path, so it applies to every page; if that is meant, write path: /*")
		}
		for _, p := range written {
			if key := p.key.Value; key == "path" || strings.Contains(key, "_cookies") || strings.HasSuffix(key, "_query") {
				r.patterns(rule, p.key)
			}
		}
		r.values(reflect.ValueOf(rule), written)
		if key := keyAt(written, "bypass_cookies_except"); key != nil && len(rule.BypassCookies) == 0 {
			r.addf(key, "bypass_cookies_except: this takes names out of the same rule's bypass_cookies, and it has none")
		}
	}
	return all
}

// acts reports whether any field but the path differs from its default.
func (r *Rule) acts() bool {
	idle := noRule
	idle.Path = r.Path
	return !reflect.DeepEqual(*r, idle)
}

func (r *review) patterns(rule *Rule, key *yaml.Node) {
	for _, s := range settingsOf(reflect.ValueOf(rule).Elem()) {
		patterns, isList := s.value.Interface().([]string)
		if !isList || s.key != key.Value {
			continue
		}
		for _, pattern := range patterns {
			slip := nameSlip(s.key, pattern)
			if s.key == "path" {
				slip = pathSlip(pattern, rule.Bypass)
			}
			if slip != "" {
				r.addf(key, "%s: %q %s", s.key, pattern, slip)
			}
		}
	}
}

var (
	regexpSign  = regexp.MustCompile(`^[~^]|\$$|[\\|]|\.\+|\[.+\]|\{.*[,}]|\(\.\*\)|/\.\*`)
	secondPath  = regexp.MustCompile(`\s[/*]`)
	choice      = regexp.MustCompile(`[({](?:\?:)?([^(){}]*)[)}]`)
	regexpToken = strings.NewReplacer(`\.`, ".", `\/`, "/", `\-`, "-", ".*", "*", ".+", "*", "^", "", "$", "")
	anyRun      = regexp.MustCompile(`(\[[^\]]*\]|\\[dwS])([+*]|\{[\d,]+\})?`)
)

func pathSlip(pattern string, bypass bool) string {
	slip := shapeSlip(pattern, bypass)
	if decoded, err := url.PathUnescape(pattern); slip == "" && err == nil && decoded != pattern {
		return fmt.Sprintf("is compared with the decoded path, so its escapes do not match; did you mean %q?", decoded)
	}
	return slip
}

// shapeSlip finds what is as wrong in a route's path as in a rule's.
func shapeSlip(pattern string, protects bool) string {
	switch {
	case secondPath.MatchString(pattern):
		return "is one pattern, spaces included; did you mean " + listOf(strings.Fields(pattern)) + "?"
	// /logo.* is a fair pattern, but too risky as all that keeps a page private.
	case regexpSign.MatchString(pattern), protects && strings.HasSuffix(pattern, ".*"):
		return regexpSlip(pattern)
	}
	return ""
}

// nameSlip takes a pattern for the names of cookies or query parameters.
func nameSlip(key, pattern string) string {
	names := strings.FieldsFunc(pattern, func(r rune) bool { return strings.ContainsRune(" \t;,&", r) })
	name, _, hasValue := strings.Cut(pattern, "=")
	switch {
	case slices.Contains([]string{"true", "false", "yes", "no", "on", "off"}, strings.ToLower(pattern)):
		return fmt.Sprintf(`is taken as a name, since this is a list and no switch; for every name, write %s: ["*"]`, key)
	case len(names) > 1:
		return "is taken as one name; did you mean " + listOf(names) + "?"
	case hasValue:
		return fmt.Sprintf("is compared with names, which have no value; did you mean %q?", name)
	case regexpSign.MatchString(pattern), strings.HasSuffix(pattern, ".*") && strings.HasPrefix(key, "bypass"):
		return regexpSlip(pattern)
	}
	return ""
}

func regexpSlip(pattern string) string {
	glob := anyRun.ReplaceAllString(strings.TrimLeft(pattern, "~ "), "*")
	globs := strings.Split(glob, "|")
	if at := choice.FindStringSubmatchIndex(glob); at != nil {
		globs = strings.Split(strings.ReplaceAll(glob[at[2]:at[3]], ",", "|"), "|")
		for i, middle := range globs {
			globs[i] = glob[:at[0]] + middle + glob[at[1]:]
		}
	}
	for i := range globs {
		globs[i] = regexpToken.Replace(globs[i])
	}
	return "looks like a regular expression, but only * is special; did you mean " + listOf(globs) + "?"
}

func listOf(patterns []string) string {
	quoted := make([]string, len(patterns))
	for i, pattern := range patterns {
		quoted[i] = fmt.Sprintf("%q", pattern)
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}

// shadows finds the patterns that an earlier rule leaves nothing to. A site may
// mean to override the shared rules that follow its own, but hardly a bypass.
func (r *review) shadows(own, shared []writtenRule) {
	for i, rule := range own {
		r.shadowed(rule, own[:i])
	}
	for _, rule := range shared {
		if rule.Bypass {
			r.shadowed(rule, own)
		}
	}
}

func (r *review) shadowed(rule writtenRule, earlier []writtenRule) {
	const maxComparisons = 5_000_000
	for _, pattern := range rule.Path {
		for _, first := range earlier {
			if r.comparisons += cmp.Or(len(first.Path), 1); r.comparisons > maxComparisons {
				return
			}
			// Only a * can match the later pattern's *, so it covers all that that does.
			if (matchesAll(first.Path) || matchAny(first.Path, pattern)) && (!first.Bypass || !rule.Bypass) {
				r.addf(rule.node, "this rule is never reached for %q: the rule on line %d matches first, and applies alone; put this one before it", pattern, first.node.Line)
				break
			}
		}
	}
}
