package apppurge

import (
	"net/http"
	"regexp/syntax"
	"slices"
	"strings"
)

// tagField is a request field that names tags.
type tagField struct {
	name string
	// pattern is set if its value is an expression for Varnish to try on a response's tags, and not a list.
	pattern, soft bool
}

var tagFields = [...]tagField{
	{name: "Cache-Tags", pattern: true},
	{name: "Purge-Cache-Tags", pattern: true},
	{name: "X-Cache-Tags", pattern: true},
	{name: "X-Cache-Tags-Pattern", pattern: true},
	{name: "X-Magento-Tags-Pattern", pattern: true},
	{name: "Apiplatform-Ban-Regex", pattern: true},
	{name: "Xkey"},
	{name: "Xkey-Purge"},
	{name: "Xkey-Softpurge", soft: true},
	{name: "Surrogate-Key"},
	{name: "Cache-Tag"},
}

var banFields = [...]string{"X-Url", "X-Host", "X-Content-Type"}

func isTagField(name string) bool {
	return slices.ContainsFunc(tagFields[:], func(f tagField) bool { return f.name == name })
}

// clearsAll is true of Shopware's bare BAN /, and of what FOSHttpCache sends to Symfony's own cache.
func (r Request) clearsAll() bool {
	return r.Method == "BAN" && r.Target == "/" || r.Method == "PURGE" && r.Header["Clear-Cache"] != nil
}

// selectsByFields is false for a request whose own URL says what to purge.
func (r Request) selectsByFields() bool {
	return r.clearsAll() || r.hasTags() || r.Method == "BAN" && slices.ContainsFunc(banFields[:], r.has)
}

func (r Request) has(name string) bool { return r.Header[name] != nil }

func (r Request) hasTags() bool {
	return r.Method != http.MethodGet && slices.ContainsFunc(tagFields[:], func(f tagField) bool { return r.has(f.name) })
}

// The words in a field's name by which unknownSelector goes.
var (
	selectorWords = []string{"Tag", "Tags", "Keys", "Pattern", "Regex", "Pool"}
	scopeWords    = []string{"All", "Everything", "Url", "Urls"}
	purgeWords    = []string{"Purge", "Ban", "Cache", "Clear", "Flush", "Invalidate", "Invalidation", "Surrogate", "Varnish"}
	tracerWords   = []string{
		"Datadog", "Dd", "Trace", "Tracer", "Tracing", "Span", "Baggage", "B3", "Ot", "Otel", "Uberctx", "Sentry", "Newrelic",
		"Dynatrace", "Instana", "Elastic", "Sw8", "Amzn", "Envoy",
	}
)

// unknownSelector returns a field that seems to say what to purge, in a way that we do not know. To go by the
// rest of such a request would report success, and leave the old content up. But tracers and proxies add fields to
// every request, so one that does not speak of purging counts only if the request names nothing else.
func (r Request) unknownSelector() string {
	atRoot := r.Target == "/" && !r.hasTags()
	for name := range r.Header {
		words := strings.Split(name, "-")
		hasAny := func(some []string) bool {
			return slices.ContainsFunc(words, func(word string) bool { return slices.Contains(some, word) })
		}
		switch last := words[len(words)-1]; {
		case name == "X-Url" && r.Method != "BAN":
			return name
		case isTagField(name), hasAny(tracerWords):
		case slices.Contains(selectorWords, last) && (atRoot || hasAny(purgeWords)),
			slices.Contains(scopeWords, last) && atRoot && hasAny(purgeWords):
			return name
		}
	}
	return ""
}

func (r Request) selections() ([]selection, *Refusal) {
	if r.Method == http.MethodGet {
		return []selection{nginxSelection(r.Target[len(PathPrefix)-1:])}, nil
	}
	if name := r.unknownSelector(); name != "" {
		return nil, notUnderstood("the field %s is not understood", name)
	}
	switch marker := strings.ToLower(r.Header.Get("X-Purge-Method")); {
	case r.selectsByFields():
		return r.selectionsByFields()
	case r.Method == "PURGEKEYS":
		return nil, notUnderstood("PURGEKEYS needs xkey-purge or xkey-softpurge")
	case r.Method == "PURGETAGS":
		return nil, notUnderstood("PURGETAGS needs X-Cache-Tags")
	case marker == "regex", r.Method == "BAN":
		return []selection{targetPattern(r.Target)}, nil
	case marker != "" && marker != "default" && marker != "exact":
		return nil, notUnderstood("X-Purge-Method is none of default, exact and regex")
	case marker == "" && r.Method == "PURGE" && !r.Absolute && looksLikePattern(r.Target):
		// MediaWiki's titles may look so too, but come in the absolute form.
		return []selection{targetPattern(r.Target), {target: r.Target}}, nil
	case marker == "" && r.Method == "PURGE" && strings.HasPrefix(r.Target, PathPrefix):
		// FOSHttpCache sends this to nginx, but the site may have such a path too.
		return []selection{nginxSelection(r.Target[len(PathPrefix)-1:]), {target: r.Target}}, nil
	case marker == "" && r.Method == "PURGE" && !r.Absolute:
		return []selection{nginxSelection(r.Target)}, nil
	}
	return []selection{{target: r.Target}}, nil
}

// nginxSelection reads a target in which a last * stands for anything.
func nginxSelection(target string) selection {
	if prefix, wild := strings.CutSuffix(target, "*"); wild {
		return selection{prefix: prefix}
	}
	return selection{target: target}
}

// looksLikePattern finds what no application has in its URLs.
func looksLikePattern(target string) bool {
	return slices.ContainsFunc([]string{".*", `\`, "]*", "]+"}, func(mark string) bool { return strings.Contains(target, mark) })
}

// targetPattern reads a pattern in the request line, which starts at the root. Applications put .* after a path
// without quoting it.
func targetPattern(pattern string) selection {
	if prefix, open := strings.CutSuffix(pattern, ".*"); open && !strings.ContainsAny(prefix, `\*+?()[]{}|^$`) {
		return selection{prefix: prefix}
	}
	if _, err := syntax.Parse(pattern, syntax.Perl); err != nil {
		return selection{pattern: pattern} // To be refused: within brackets, it might pass for something else.
	}
	return selection{pattern: "^(?:" + pattern + ")"}
}

func (r Request) selectionsByFields() (selections []selection, _ *Refusal) {
	if r.Method == "PURGE" && r.clearsAll() {
		return []selection{{}}, nil
	}
	urls := []selection{{}}
	if r.Method == "BAN" {
		urls = urlSelections(r.Header.Get("X-Url"))
	}
	byTags, refusal := r.tagSelections()
	for _, s := range urls {
		if pattern := r.Header.Get("X-Content-Type"); r.Method == "BAN" && !matchesAll(pattern) {
			s.typePattern = pattern
		}
		for _, tagged := range byTags {
			s.tags, s.soft = tagged.tags, tagged.soft
			selections = append(selections, s)
		}
	}
	return selections, refusal
}

// tagSelections returns one selection for each field with tags or, without any, one of everything.
func (r Request) tagSelections() (selections []selection, _ *Refusal) {
	for _, field := range tagFields {
		for _, value := range r.Header[field.name] {
			s, understood := selection{soft: field.soft}, true
			switch {
			case !field.pattern, r.Method == "PURGETAGS":
				s.tags = strings.Fields(strings.ReplaceAll(value, ",", " "))
			case value != "" && matchesAll(value):
				selections = append(selections, s)
				continue
			default:
				s.tags, understood = tagsOfPattern(value)
			}
			if !understood {
				return nil, notUnderstood("%s is neither .* nor a choice of up to %d whole tags", field.name, maxLiterals)
			}
			if len(s.tags) == 0 {
				return nil, notUnderstood("%s names no tag", field.name)
			}
			selections = append(selections, s)
		}
	}
	if selections == nil {
		return []selection{{}}, nil
	}
	return selections, nil
}

// urlSelections reads X-Url, which as in Varnish may match anywhere unless it is anchored.
func urlSelections(pattern string) (selections []selection) {
	if matchesAll(pattern) {
		return []selection{{}}
	}
	texts, listed := literals(withoutOpenEnd(pattern), false)
	for _, text := range texts {
		path, anchored := strings.CutPrefix(text, textStart)
		path, whole := strings.CutSuffix(path, textEnd)
		if listed = listed && anchored && strings.HasPrefix(path, "/") && !strings.ContainsAny(path, textStart+textEnd+"#"); !listed {
			break
		}
		if whole {
			selections = append(selections, selection{target: path})
		} else {
			selections = append(selections, selection{prefix: path})
		}
	}
	if !listed || len(selections) == 0 {
		return []selection{{pattern: pattern}}
	}
	return selections
}
