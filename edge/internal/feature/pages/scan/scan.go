// Package scan finds what a document, a stylesheet or a Link field makes a browser load. It takes any bytes,
// reads a bounded prefix of them and fetches nothing.
package scan

import (
	"net/url"
	"strings"
)

const (
	// MaxBytes is how far into a body a scan reads.
	MaxBytes = 512 << 10
	// MaxRefs is the most references that a scan returns.
	MaxRefs = 256
	maxURL  = 1024
)

// Destination is what an object is loaded as, in the words of the Fetch standard.
type Destination string

// The destinations that can be preloaded. Anything else is Other.
const (
	Other  Destination = ""
	Style  Destination = "style"
	Script Destination = "script"
	Font   Destination = "font"
	Image  Destination = "image"
)

// Ref is a reference to an object.
type Ref struct {
	// URL is absolute, HTTP or HTTPS, and safe to put between the brackets of a Link field.
	URL string
	As  Destination
	// Critical is set if every browser loads the object before it can show the page as meant.
	Critical bool
	// Minor is set if every browser loads the object before the page's load event, but shows the page without it.
	Minor bool

	module bool
	// checked is set if any element gives the object's digest.
	checked bool
	cors    corsMode
	// sameScheme is set if URL has the scheme of what referred to it.
	sameScheme bool
}

// corsMode is written as a Link field's parameter. A browser uses a preload only for a request in the same mode.
type corsMode string

const (
	noCORS          corsMode = ""
	corsAnonymous   corsMode = "; crossorigin"
	corsCredentials corsMode = "; crossorigin=use-credentials"
)

// Preload returns the Link field value that has a browser load a critical or minor object early. It leaves the scheme
// out where that follows the page's.
func (r Ref) Preload() string {
	target := r.URL
	if r.sameScheme {
		_, target, _ = strings.Cut(target, ":")
	}
	link := "<" + target + ">; rel=preload; as=" + string(r.As) + string(r.cors)
	if r.module {
		link = "<" + target + ">; rel=modulepreload" + string(r.cors)
	}
	if r.Minor {
		link += "; fetchpriority=low"
	}
	return link
}

// CORS reports whether a browser asks for the object with an Origin field.
func (r Ref) CORS() bool { return r.module || r.cors != noCORS }

// Scanner gathers the references of one response.
type Scanner struct {
	base   *url.URL
	scheme string
	refs   []Ref
	places map[string]int
	// inPicture is set while an img would be only the fallback of some sources.
	inPicture bool
	// mapsImports is set if the document has an import map, or a script that may add one.
	mapsImports bool
}

// New returns a scanner for the response to an absolute URL.
func New(base *url.URL) *Scanner {
	return &Scanner{base: base, scheme: base.Scheme, places: map[string]int{}}
}

// Refs returns the distinct references found so far, in order.
func (s *Scanner) Refs() []Ref {
	for i := range s.refs {
		// A module that is loaded early makes some browsers ignore a later import map, and is taken without the
		// integrity check that its element asks for.
		if ref := &s.refs[i]; ref.module && (s.mapsImports || ref.checked) {
			ref.Critical, ref.Minor = false, false
		}
	}
	return s.refs
}

func (s *Scanner) full() bool { return len(s.refs) == MaxRefs }

func (s *Scanner) add(reference string, ref Ref) {
	u := s.resolve(reference)
	if u == nil {
		return
	}
	ref.URL, ref.sameScheme = u.String(), u.Scheme == s.scheme
	if len(ref.URL) > maxURL || strings.ContainsFunc(ref.URL, needsEscaping) {
		return
	}
	if i, known := s.places[ref.URL]; known {
		checked := ref.checked || s.refs[i].checked
		if ref.Critical && !s.refs[i].Critical {
			s.refs[i] = ref
		}
		s.refs[i].checked = checked
	} else if !s.full() {
		s.places[ref.URL], s.refs = len(s.refs), append(s.refs, ref)
	}
}

// needsEscaping is true of what a browser would not send as it stands, so that the object's name is in doubt.
func needsEscaping(c rune) bool { return c <= ' ' || c > '~' || strings.ContainsRune(`"<>\`, c) }

func (s *Scanner) resolve(reference string) *url.URL {
	reference, _, _ = strings.Cut(strings.TrimSpace(reference), "#")
	if reference == "" || len(reference) > maxURL || strings.Contains(reference, `\`) {
		return nil
	}
	u, err := s.base.Parse(reference)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil {
		return nil
	}
	u.Host = strings.ToLower(u.Host)
	return u
}

// attributes are those of an element, or the parameters of a link, by lower-case name.
type attributes map[string]string

func (a attributes) has(name string) bool {
	_, present := a[name]
	return present
}

func (a attributes) keyword(name string) string { return strings.ToLower(strings.TrimSpace(a[name])) }

// put keeps the first of a repeated name, as browsers do.
func (a attributes) put(name, value string) {
	if !a.has(name) {
		a[name] = value
	}
}

func (a attributes) cors() corsMode {
	switch {
	case !a.has("crossorigin"):
		return noCORS
	case a.keyword("crossorigin") == "use-credentials":
		return corsCredentials
	}
	return corsAnonymous
}

func (a attributes) forEveryScreen() bool {
	media := a.keyword("media")
	return media == "" || media == "all" || media == "screen"
}

// link takes a link element or a member of a Link field.
func (s *Scanner) link(target string, a attributes) {
	relations := attributes{}
	for relation := range strings.FieldsSeq(a.keyword("rel")) {
		relations.put(relation, "")
	}
	ref := Ref{Critical: a.forEveryScreen(), cors: a.cors(), checked: a.has("integrity")}
	switch {
	case relations.has("stylesheet"):
		ref.As, ref.Critical = Style, ref.Critical && !relations.has("alternate") && !a.has("disabled")
	case relations.has("modulepreload"):
		ref.As, ref.module = Script, true
	case relations.has("preload"):
		switch as := Destination(a.keyword("as")); as {
		case Style, Script, Font, Image:
			ref.As, ref.Critical = as, ref.Critical && !a.has("imagesrcset")
		default:
			ref.Critical = false
		}
	case relations.has("icon"):
		ref = Ref{As: Image}
	default:
		return
	}
	s.add(target, ref)
}
