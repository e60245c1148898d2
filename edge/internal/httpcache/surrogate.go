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
		for member := range Members(value) {
			device := ""
			if i := strings.LastIndexAny(member, `;"=`); i >= 0 && member[i] == ';' && !forbidsStoring(strings.TrimSpace(member[i+1:])) {
				member, device = member[:i], strings.TrimSpace(member[i+1:])
			}
			if device != "" && !strings.EqualFold(device, SurrogateName) {
				continue
			}
			// Some origins put semicolons between directives, and their no-store must hold too.
			for directive := range strings.SplitSeq(member, ";") {
				if !yield(strings.TrimSpace(directive), device != "") {
					return
				}
			}
		}
	}
}

func forbidsStoring(name string) bool {
	return strings.EqualFold(name, "no-store") || strings.EqualFold(name, "no-store-remote") || strings.EqualFold(name, "private")
}

// AsksProcessing reports whether a response's content is to be processed by a capability, such as ESI/1.0. Origins
// that were written for Varnish give that under any name, or none.
func AsksProcessing(response Fields, capability string) bool {
	for directive := range surrogateDirectives(Value(response, SurrogateControl)) {
		if strings.Contains(directive, capability) {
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
		default:
			d.noStore = d.noStore || forbidsStoring(name)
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
