// Package esi assembles pages from their Edge Side Includes: the elements include, remove and comment, and
// <!--esi. It reaches fragments and the client only through Cache and Client.
package esi

import (
	"bytes"
	"fmt"
	"strings"
)

// Document is a parsed body: texts, with an include between each two. It never changes.
type Document struct {
	texts    []*Text // one more than there are includes
	includes []include
	markup   bool
	// allocated is the memory behind the texts and the links.
	allocated int
}

// HasMarkup is false if the document assembles to the very bytes that it was parsed from.
func (d *Document) HasMarkup() bool { return d.markup }

type include struct {
	// sources are src and, if there is one, alt.
	sources  []link
	optional bool
}

// verbatim returns a document of a body that is not to be parsed. It keeps the body.
func verbatim(body []byte) *Document {
	return &Document{texts: []*Text{{plain: body}}, allocated: len(body)}
}

// Parse reads a body, and keeps no part of it. What is not well-formed ESI stays text. It fails only on more
// includes than a page may have.
func Parse(body []byte) (*Document, error) {
	p := parser{doc: &Document{allocated: len(body)}, out: make([]byte, 0, len(body)), missing: map[string]bool{}}
	for len(body) > 0 {
		before, after, found := cutAtMarkup(body)
		if p.content(before); !found {
			break
		}
		if body = p.markup(after); len(p.doc.includes) > MaxIncludes {
			return nil, errTooMany
		}
	}
	p.endText()
	return p.doc, nil
}

var errTooMany = fmt.Errorf("the page has more than the limit of %d includes", MaxIncludes)

type parser struct {
	doc *Document
	// out holds all texts, of which the last begins at start.
	out   []byte
	start int
	// unwrapping is set within <!--esi.
	unwrapping bool
	// missing has the closing marks that the rest of the body lacks, so that none is sought twice.
	missing map[string]bool
}

func (p *parser) endText() {
	p.doc.texts, p.start = append(p.doc.texts, &Text{plain: p.out[p.start:len(p.out):len(p.out)]}), len(p.out)
}

// content takes text that has no element in it.
func (p *parser) content(text []byte) {
	if p.unwrapping {
		if before, after, found := bytes.Cut(text, []byte("-->")); found {
			p.out, text, p.unwrapping = append(p.out, before...), after, false
		}
	}
	p.out = append(p.out, text...)
}

func hasMarks(body []byte) bool {
	_, _, found := cutAtMarkup(body)
	return found
}

// cutAtMarkup cuts before the first <esi: or <!--esi.
func cutAtMarkup(body []byte) (before, from []byte, found bool) {
	for at := 0; ; at += len("esi") {
		i := bytes.Index(body[at:], []byte("esi"))
		if i < 0 {
			return body, nil, false
		}
		at += i
		if bytes.HasSuffix(body[:at], []byte("<!--")) {
			return body[:at-len("<!--")], body[at-len("<!--"):], true
		}
		if at > 0 && bytes.HasPrefix(body[at-1:], []byte("<esi:")) {
			return body[:at-1], body[at-1:], true
		}
	}
}

// markup takes what cutAtMarkup has found, and returns what follows it.
func (p *parser) markup(from []byte) []byte {
	rest, taken := p.element(from)
	if !taken {
		p.out = append(p.out, from[0])
		return from[1:]
	}
	p.doc.markup = true
	return rest
}

func (p *parser) element(from []byte) (rest []byte, taken bool) {
	if rest, opens := bytes.CutPrefix(from, []byte("<!--esi")); opens {
		if p.unwrapping || len(rest) == 0 || strings.IndexByte(spaces+"<-", rest[0]) < 0 {
			return nil, false
		}
		_, p.unwrapping = p.skipPast(rest, "-->")
		return rest, p.unwrapping
	}
	t, rest, wellFormed := readTag(from)
	switch {
	case !wellFormed:
		return nil, false
	case t.name == "remove" && !t.empty:
		return p.skipPast(rest, "</esi:remove>")
	case t.name == "include" && t.attributes["src"] != "":
		p.endText()
		p.doc.includes, p.doc.allocated = append(p.doc.includes, t.include()), p.doc.allocated+len(from)-len(rest)
	case t.name != "comment" && t.name != "remove":
		return nil, false
	}
	if after, closed := bytes.CutPrefix(bytes.TrimLeft(rest, spaces), []byte("</esi:"+t.name+">")); closed && !t.empty {
		rest = after
	}
	return rest, true
}

func (p *parser) skipPast(text []byte, mark string) (rest []byte, found bool) {
	if !p.missing[mark] {
		_, rest, found = bytes.Cut(text, []byte(mark))
		p.missing[mark] = !found
	}
	return rest, found
}
