package table

import (
	"bytes"
	"strings"
	"unicode/utf8"
)

// Bytes that UTF-8 never uses stand for a pattern's wildcards.
const (
	anyRun  = 0xff
	anyChar = 0xfe
)

// maxPattern bounds the cost of a match, which at worst is the pattern's length times the text's.
const maxPattern = 256

func (e *evaluation) compileLike(col int, operand string, anyCase, want bool) (predicate, error) {
	c := &e.columns[col]
	if c.kind != kindText {
		return nil, errType(c)
	}
	if anyCase {
		if strings.ContainsFunc(operand, func(c rune) bool { return c >= utf8.RuneSelf }) {
			return nil, refusal("beyond ASCII, what ilike matches depends on the database's locale")
		}
		operand = lowerASCII(operand)
	}
	pattern, ok := parsePattern(operand)
	if !ok || len(pattern) > maxPattern {
		return nil, refusef("the pattern %.40q is too long, or ends in a backslash", operand)
	}
	return func(row int) bool {
		if c.rank(row) == nullRank {
			return false
		}
		text := plain(e.cell(row, col))
		// The dotted I and the Kelvin sign are all that some locales fold into ASCII.
		if anyCase && (bytes.ContainsRune(text, '\u0130') || bytes.ContainsRune(text, '\u212a')) {
			e.doubt = refusef("the column %q has a letter whose lower case depends on the database's locale", c.name)
		}
		return like(text, pattern, anyCase) == want
	}, nil
}

func parsePattern(operand string) (pattern []byte, ok bool) {
	escaped := false
	for _, c := range []byte(strings.ReplaceAll(operand, "*", "%")) {
		switch {
		case escaped:
			pattern, escaped = append(pattern, c), false
		case c == '\\':
			escaped = true
		case c == '%':
			pattern = append(pattern, anyRun)
		case c == '_':
			pattern = append(pattern, anyChar)
		default:
			pattern = append(pattern, c)
		}
	}
	return pattern, !escaped
}

// like matches from the left. On a mismatch, only the latest run need take one more character.
func like(text, pattern []byte, anyCase bool) bool {
	t, p, retryText, retryPattern := 0, 0, 0, 0
	for t < len(text) {
		c, more := text[t], p < len(pattern)
		if anyCase && 'A' <= c && c <= 'Z' {
			c |= 0x20
		}
		switch {
		case more && pattern[p] == anyRun:
			if p++; p == len(pattern) {
				return true
			}
			retryText, retryPattern = t, p
		case more && pattern[p] == anyChar:
			t, p = nextChar(text, t), p+1
		case more && pattern[p] == c:
			t, p = t+1, p+1
		case retryPattern == 0:
			return false
		default:
			retryText = nextChar(text, retryText)
			t, p = retryText, retryPattern
		}
	}
	return bytes.Count(pattern[p:], []byte{anyRun}) == len(pattern)-p
}

func nextChar(text []byte, i int) int {
	_, size := utf8.DecodeRune(text[i:])
	return i + size
}
