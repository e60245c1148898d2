package routes

import (
	"bytes"
	"strings"

	"github.com/covey-cdn/covey/internal/config"
)

// pattern is the literals between the stars of a path's pattern, decoded.
type pattern [][]byte

func newPattern(text string) (p pattern) {
	for literal := range strings.SplitSeq(text, "*") {
		p = append(p, appendDecoded(nil, literal))
	}
	return p
}

// span is the part of a path that one star matched.
type span struct{ from, to int }

// match notes the stars' spans, unless stars is nil. A star takes as little as it can, so nothing backtracks.
func (p pattern) match(path []byte, stars *[]span) bool {
	first := p[0]
	if len(path) < len(first) || len(first) > 1 && first[1] != path[1] || !bytes.Equal(path[:len(first)], first) {
		return false
	}
	at := len(first)
	for i, literal := range p[1:] {
		skipped := len(path) - at - len(literal)
		if i < len(p)-2 {
			skipped = bytes.Index(path[at:], literal)
		} else if !bytes.HasSuffix(path, literal) {
			return false
		}
		if skipped < 0 {
			return false
		}
		if stars != nil {
			*stars = append(*stars, span{at, at + skipped})
		}
		at += skipped + len(literal)
	}
	return at == len(path)
}

// guardPatterns are folded, and match with or without a last slash: many frameworks answer /LOGIN/ as /login.
func guardPatterns(route *config.Route) (patterns []pattern) {
	if route.MatchesAll() {
		return nil
	}
	for _, text := range route.Path {
		spellings := []string{text}
		if bare := strings.TrimSuffix(strings.TrimSuffix(text, "/*"), "/"); bare == text && !strings.HasSuffix(text, "*") {
			spellings = append(spellings, text+"/")
		} else if bare != text && bare != "" && !strings.HasSuffix(bare, "*") {
			spellings = append(spellings, bare)
		}
		for _, spelling := range spellings {
			p := newPattern(spelling)
			for _, literal := range p {
				fold(literal)
			}
			patterns = append(patterns, p)
		}
	}
	return patterns
}
