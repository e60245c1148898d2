package httpcache

import (
	"iter"
	"strings"
)

// SurrogateControl is the field in which an origin speaks to its own caches (W3C Edge Architecture 1.0), and
// SurrogateName the name by which it may address a directive to Covey alone.
const (
	SurrogateControl = "Surrogate-Control"
	SurrogateName    = "covey"
)

// surrogateDirectives yields the directives that are not for another device, each with whether it names Covey.
func surrogateDirectives(value string) iter.Seq2[string, bool] {
	return func(yield func(directive string, named bool) bool) {
		for directive := range Members(value) {
			device := ""
			if i := strings.LastIndexAny(directive, `;"`); i >= 0 && directive[i] == ';' {
				directive, device = strings.TrimSpace(directive[:i]), strings.TrimSpace(directive[i+1:])
			}
			if (device == "" || strings.EqualFold(device, SurrogateName)) && !yield(directive, device != "") {
				return
			}
		}
	}
}

// AsksProcessing reports whether a response's content is to be processed by a capability, such as ESI/1.0.
func AsksProcessing(response Fields, capability string) bool {
	for directive := range surrogateDirectives(Value(response, SurrogateControl)) {
		if name, argument := splitDirective(directive); name == "content" && strings.Contains(argument, capability) {
			return true
		}
	}
	return false
}

// parseSurrogate reads what Surrogate-Control says about storing. Directives that name Covey silence the others.
func parseSurrogate(value string) responseDirectives {
	var general, ours responseDirectives
	for directive, named := range surrogateDirectives(value) {
		d := &general
		if named {
			d = &ours
		}
		switch name, argument := splitDirective(directive); name {
		case "max-age":
			lifetime, extension, extended := strings.Cut(argument, "+")
			if d.maxAge.take(lifetime); extended {
				d.staleWhileRevalidate.take(extension)
				d.staleIfError.take(extension)
			}
		case "stale-while-revalidate", "stale-if-error":
			d.deltaNamed(name).take(argument)
		case "no-store", "no-store-remote", "private":
			d.noStore = true
		}
	}
	if ours.noStore || ours.maxAge.set {
		general = ours
	}
	general.noStore = general.noStore || hasOpenQuote(value)
	return general
}

// heedSurrogate lets Surrogate-Control forbid storing, and replace Cache-Control's word on how long to store. What
// is private stays so: a lifetime does not say whom a response is for.
func (d *responseDirectives) heedSurrogate(value string) {
	s := parseSurrogate(value)
	if s.maxAge.set && !d.targeted {
		*d = responseDirectives{
			maxAge: s.maxAge, private: d.private, public: d.public, withheld: d.withheld,
			staleWhileRevalidate: d.staleWhileRevalidate, staleIfError: d.staleIfError,
		}
	}
	if s.staleWhileRevalidate.set && !d.targeted {
		d.staleWhileRevalidate = s.staleWhileRevalidate
	}
	if s.staleIfError.set && !d.targeted {
		d.staleIfError = s.staleIfError
	}
	if s.noStore {
		d.noStore, d.mustUnderstand = true, false
	}
}
