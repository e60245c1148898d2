package scan

import (
	"bufio"
	"bytes"
	"io"

	"golang.org/x/net/html"
	"golang.org/x/net/html/atom"
)

// HTML scans a document token by token, up to the first error in reading it.
func (s *Scanner) HTML(body io.Reader) {
	feed := tagFeed{bufio.NewReader(io.LimitReader(body, MaxBytes))}
	tokens := html.NewTokenizer(feed)
	templates, based := 0, false
	for !s.full() {
		if len(tokens.Buffered()) == 0 {
			feed.skipText()
		}
		token := tokens.Next()
		if token == html.ErrorToken {
			return
		}
		name, _ := tokens.TagName()
		switch element := atom.Lookup(name); {
		case element == atom.Template && token == html.EndTagToken:
			templates = max(templates-1, 0)
		case element == atom.Template:
			templates++
		case element == atom.Picture:
			s.inPicture = token != html.EndTagToken
		case token == html.EndTagToken, templates > 0: // What is in a template is not loaded.
		case element == atom.Base && !based:
			if base := s.resolve(attributesOf(tokens)["href"]); base != nil {
				s.base, based = base, true
			}
		case element == atom.Style:
			if tokens.Next() == html.TextToken {
				s.CSS(bytes.NewReader(tokens.Text()))
			}
		default:
			s.element(element, tokens)
		}
	}
}

func (s *Scanner) element(element atom.Atom, tokens *html.Tokenizer) {
	switch element {
	case atom.Link:
		a := attributesOf(tokens)
		s.link(a["href"], a)
	case atom.Script:
		s.script(attributesOf(tokens))
		// This takes the script's text, or else its end tag.
		if tokens.Next() == html.TextToken && bytes.Contains(tokens.Raw(), []byte("importmap")) {
			s.mapsImports = true
		}
	case atom.Img, atom.Iframe:
		a := attributesOf(tokens)
		switch {
		case a.keyword("loading") == "lazy", a.has("srcset"), s.inPicture:
			// Whether it is loaded depends on the screen, so requests must tell.
		case element == atom.Img:
			s.add(a["src"], Ref{As: Image, Minor: true, cors: a.cors()})
		default:
			s.add(a["src"], Ref{})
		}
	}
}

func (s *Scanner) script(a attributes) {
	ref := Ref{As: Script, Critical: !a.has("async"), Minor: a.has("async"), cors: a.cors(), checked: a.has("integrity")}
	switch a.keyword("type") {
	case "importmap":
		s.mapsImports = true
		return
	case "module":
		ref.module = true
	case "", "text/javascript", "application/javascript":
		if a.has("nomodule") {
			return
		}
	default:
		return
	}
	s.add(a["src"], ref)
}

func attributesOf(tokens *html.Tokenizer) attributes {
	a := attributes{}
	for more := true; more; {
		var name, value []byte
		name, value, more = tokens.TagAttr()
		a.put(string(name), string(value))
	}
	return a
}
