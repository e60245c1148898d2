package esi

import (
	"bytes"
	"errors"
	"net/url"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/covey-cdn/covey/internal/urlpart"
)

const (
	spaces = " \t\r\n"
	// maxTag is room for src and alt at the usual limit of a URL.
	maxTag = 20 << 10
)

// tag is the start of an element.
type tag struct {
	name       string
	attributes map[string]string
	empty      bool // it ends in />
}

// readTag reads from "<esi:" on. As in XML, no value may hold a <, so a broken tag ends where the next begins.
func readTag(from []byte) (t tag, rest []byte, wellFormed bool) {
	rest = from[len("<esi:"):]
	text := rest[:min(len(rest), maxTag)]
	if next := bytes.IndexByte(text, '<'); next >= 0 {
		text = text[:next]
	}
	size := len(text)
	t.name, text = readName(text)
	t.attributes = map[string]string{}
	for {
		text = bytes.TrimLeft(text, spaces)
		if text, t.empty = bytes.CutPrefix(text, []byte("/")); len(text) > 0 && text[0] == '>' {
			return t, rest[size-len(text)+1:], true
		}
		var name string
		name, text = readName(text)
		after, assigned := bytes.CutPrefix(bytes.TrimLeft(text, spaces), []byte("="))
		if after = bytes.TrimLeft(after, spaces); t.empty || name == "" || !assigned || len(after) == 0 || after[0] != '"' && after[0] != '\'' {
			return t, nil, false
		}
		var value []byte
		if value, text, wellFormed = bytes.Cut(after[1:], after[:1]); !wellFormed {
			return t, nil, false
		}
		t.attributes[name] = unescape(string(value))
	}
}

// entities are XML's. HTML's would make something else of a query such as ?a=1&copy=2.
var entities = map[string]rune{"amp": '&', "lt": '<', "gt": '>', "quot": '"', "apos": '\''}

// unescape decodes the references in an attribute's value. What is none stays as it is.
func unescape(value string) string {
	var plain strings.Builder
	pieces := strings.Split(value, "&")
	plain.WriteString(pieces[0])
	for _, piece := range pieces[1:] {
		name, rest, ended := strings.Cut(piece, ";")
		if c := referent(name); ended && c != 0 {
			plain.WriteString(string(c) + rest)
		} else {
			plain.WriteString("&" + piece)
		}
	}
	return plain.String()
}

// referent returns the character that a reference stands for, or 0.
func referent(name string) rune {
	digits, numeric := strings.CutPrefix(name, "#")
	if !numeric {
		return entities[name]
	}
	base := 10
	if strings.HasPrefix(digits, "x") || strings.HasPrefix(digits, "X") {
		digits, base = digits[1:], 16
	}
	if n, err := strconv.ParseUint(digits, base, 31); err == nil && utf8.ValidRune(rune(n)) {
		return rune(n)
	}
	return 0
}

func readName(text []byte) (name string, rest []byte) {
	end := bytes.IndexAny(text, spaces+`/>="'`)
	if end < 0 {
		end = len(text)
	}
	return string(text[:end]), text[end:]
}

func (t tag) include() include {
	inc := include{sources: []link{parseLink(t.attributes["src"])}, optional: t.attributes["onerror"] == "continue"}
	if alt := t.attributes["alt"]; alt != "" {
		inc.sources = append(inc.sources, parseLink(alt))
	}
	return inc
}

// Ref names a document. It has no scheme: a fragment is asked for in the way that its page was.
type Ref struct{ Host, Target string }

// link is a reference as it is written. Without a host, it is on that of its document.
type link struct {
	Ref
	// relative is set in place of Ref if the target depends on the document's.
	relative *url.URL
	err      error
}

var errBadLink = errors.New("an include's URL is malformed, or neither HTTP nor HTTPS")

func parseLink(written string) link {
	written, _, _ = strings.Cut(strings.TrimSpace(written), "#")
	u, err := url.Parse(urlpart.Escape(written, "\x7f"))
	switch {
	case err != nil, u.User != nil, u.Scheme != "" && (u.Host == "" || u.Scheme != "http" && u.Scheme != "https"):
		return link{err: errBadLink}
	case u.Host == "" && !strings.HasPrefix(u.Path, "/"):
		return link{relative: u}
	}
	host := strings.TrimSuffix(strings.TrimSuffix(strings.ToLower(u.Host), ":80"), ":443")
	return link{Ref: Ref{Host: host, Target: new(url.URL).ResolveReference(u).RequestURI()}}
}

// from returns what the link means in a document.
func (l link) from(document Ref) (Ref, error) {
	switch {
	case l.relative != nil:
		base, err := url.ParseRequestURI(document.Target)
		if err != nil {
			return Ref{}, errBadLink
		}
		return Ref{document.Host, base.ResolveReference(l.relative).RequestURI()}, nil
	case l.Host == "":
		return Ref{document.Host, l.Target}, l.err
	}
	return l.Ref, nil
}

// Includes returns the first choice of each of the includes of a document at some place.
func (d *Document) Includes(at Ref) (refs []Ref) {
	for _, inc := range d.includes {
		if ref, err := inc.sources[0].from(at); err == nil {
			refs = append(refs, ref)
		}
	}
	return refs
}
