package scan

import (
	"bytes"
	"io"
	"strconv"
	"strings"
	"sync"

	"github.com/tdewolff/parse/v2"
	"github.com/tdewolff/parse/v2/css"
)

var sheets = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// CSS scans a stylesheet, up to the first error in reading it.
func (s *Scanner) CSS(body io.Reader) {
	text := sheets.Get().(*bytes.Buffer)
	defer sheets.Put(text)
	text.Reset()
	_, _ = text.ReadFrom(io.LimitReader(body, MaxBytes)) // What came before an error still counts.
	tokens := cssTokens{css.NewLexer(parse.NewInputBytes(text.Bytes()))}
	for !s.full() {
		switch kind, data := tokens.next(); {
		case kind == css.ErrorToken:
			return
		case kind == css.URLToken:
			s.add(cssURL(kind, data), Ref{})
		case kind == css.AtKeywordToken && bytes.EqualFold(data, []byte("@import")):
			target := cssURL(tokens.next())
			after, _ := tokens.next()
			s.add(target, Ref{As: Style, Critical: after == css.SemicolonToken}) // Otherwise a condition follows.
		case kind == css.AtKeywordToken && bytes.EqualFold(data, []byte("@font-face")):
			s.fontFace(tokens)
		}
	}
}

type cssTokens struct{ *css.Lexer }

func (t cssTokens) next() (css.TokenType, []byte) {
	for {
		if kind, data := t.Next(); kind != css.WhitespaceToken && kind != css.CommentToken {
			return kind, data
		}
	}
}

// fontFace takes the one source that today's browsers choose: WOFF2, or else the first that is not for
// Internet Explorer. A face is critical if it is WOFF2 and has Latin letters.
func (s *Scanner) fontFace(tokens cssTokens) {
	var chosen, latest string
	woff2, ranged, latin := false, false, false
	for {
		switch kind, data := tokens.next(); kind {
		case css.ErrorToken:
			return
		case css.RightBraceToken:
			s.add(chosen, Ref{As: Font, Critical: woff2 && (latin || !ranged), cors: corsAnonymous})
			return
		case css.URLToken:
			latest = cssURL(kind, data)
			if !woff2 && strings.Contains(latest, ".woff2") {
				chosen, woff2 = latest, true
			} else if chosen == "" && !strings.Contains(latest, ".eot") {
				chosen = latest
			}
		case css.StringToken, css.IdentToken:
			if !woff2 && latest != "" && strings.HasPrefix(strings.Trim(string(data), `"'`), "woff2") {
				chosen, woff2 = latest, true
			}
		case css.UnicodeRangeToken:
			ranged, latin = true, latin || covers(string(data[len("U+"):]), 'e')
		}
	}
}

// covers reads a range such as 0-FF or 4??.
func covers(span string, letter uint64) bool {
	low, high, found := strings.Cut(span, "-")
	if !found {
		low, high = strings.ReplaceAll(span, "?", "0"), strings.ReplaceAll(span, "?", "f")
	}
	first, _ := strconv.ParseUint(low, 16, 32)
	last, _ := strconv.ParseUint(high, 16, 32)
	return first <= letter && letter <= last
}

// cssURL returns what a url() or string token holds, or "" if it is neither or was cut short.
func cssURL(kind css.TokenType, data []byte) string {
	text := string(data)
	switch kind {
	case css.URLToken:
		_, inner, _ := strings.Cut(text, "(")
		inner, closed := strings.CutSuffix(inner, ")")
		if !closed {
			return ""
		}
		if text = strings.TrimSpace(inner); !strings.HasPrefix(text, `"`) && !strings.HasPrefix(text, "'") {
			return text
		}
	case css.StringToken:
	default:
		return ""
	}
	if len(text) < 2 || text[0] != text[len(text)-1] {
		return ""
	}
	return text[1 : len(text)-1]
}
