// Package redact makes what clients send fit to be shown to an operator.
package redact

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Mark stands in for what has been hidden.
const Mark = "***"

// URL returns a URL, an object's name or a request target without what may be a credential: a user and password, a
// fragment, a JSON Web Token or a parameter in the path, and the value of a query parameter that is named like a
// secret or looks like one. Any other secret in a path cannot be told from a file's name, and stays.
func URL(url string) string { return string(AppendURL(nil, url)) }

// AppendURL is URL into a buffer. It allocates only if that is too small.
func AppendURL(dst []byte, url string) []byte {
	url, _, _ = strings.Cut(url, "#")
	path, query, hasQuery := strings.Cut(url, "?")
	if scheme, rest, absolute := strings.Cut(path, "://"); absolute && !strings.Contains(scheme, "/") {
		dst, path = append(append(dst, scheme...), "://"...), rest
	}
	host, _, _ := strings.Cut(path, "/")
	if dst = appendPath(dst, path[strings.LastIndexByte(host, '@')+1:]); hasQuery {
		dst = appendQuery(append(dst, '?'), query)
	}
	return dst
}

func appendPath(dst []byte, path string) []byte {
	for segment := range strings.SplitAfterSeq(path, "/") {
		name, slash := strings.CutSuffix(segment, "/")
		shown := name
		if token := strings.Index(name, "eyJ"); token >= 0 && len(name)-token >= tokenLength {
			shown = name[:token]
		}
		// Another secret may come before the token, or happen to contain its first letters.
		if key, _, isPair := strings.Cut(shown, "="); isPair && (namesSecret(key) || looksSecret(name[len(key)+1:])) {
			dst = append(append(dst, key...), "="+Mark...)
		} else if dst = append(dst, shown...); len(shown) < len(name) {
			dst = append(dst, Mark...)
		}
		if slash {
			dst = append(dst, '/')
		}
	}
	return dst
}

func appendQuery(dst []byte, query string) []byte {
	for parameter := range strings.SplitAfterSeq(query, "&") {
		pair, more := strings.CutSuffix(parameter, "&")
		switch name, value, _ := strings.Cut(pair, "="); {
		case looksSecret(name) && strings.Trim(value, "=") == "": // It is a token by itself, perhaps padded.
			dst = append(dst, Mark...)
		case value != "" && (namesSecret(name) || looksSecret(value)):
			dst = append(append(dst, name...), "="+Mark...)
		default:
			dst = append(dst, pair...)
		}
		if more {
			dst = append(dst, '&')
		}
	}
	return dst
}

var (
	// secretParts may be anywhere in a name, and secretWords must be a whole word of it.
	secretParts = []string{
		"token", "secret", "sig", "pass", "pwd", "auth", "cred", "sess", "key", "jwt", "hmac", "hash", "nonce", "ticket",
		"cookie", "csrf", "xsrf", "saml", "assertion", "bearer", "policy", "verif", "hdnt", "md5", "mail",
	}
	secretWords = []string{"code", "state", "sid", "otp", "pin", "pw", "mac", "tok", "st"}
)

func namesSecret(name string) bool {
	var room [64]byte
	if len(name) > len(room) {
		return true
	}
	lower := room[:0]
	for i := 0; i < len(name); i++ {
		c := name[i]
		if c == '%' && i+2 < len(name) { // The origin will decode it.
			if decoded, err := strconv.ParseUint(name[i+1:i+3], 16, 8); err == nil {
				c, i = byte(decoded), i+2
			}
		}
		if c |= 0x20; c < 'a' || c > 'z' {
			if c = name[i]; c < '0' || c > '9' {
				c = ' '
			}
		}
		lower = append(lower, c)
	}
	for _, part := range secretParts {
		if bytes.Contains(lower, []byte(part)) {
			return true
		}
	}
	for len(lower) > 0 {
		var word []byte
		if word, lower, _ = bytes.Cut(lower, []byte{' '}); slices.Contains(secretWords, string(word)) {
			return true
		}
	}
	return false
}

// tokenLength is the fewest characters that are taken for a random token.
const tokenLength = 16

// looksSecret is true of a long text with digits or capitals, and of one that holds parameters or a user of its own.
func looksSecret(value string) bool {
	if strings.ContainsAny(value, "=@") {
		return true
	}
	for _, escaped := range [...]string{"%3D", "%3d", "%40", "%25"} {
		if strings.Contains(value, escaped) {
			return true
		}
	}
	return len(value) >= 2*tokenLength || len(value) >= tokenLength && strings.ContainsFunc(value, func(r rune) bool {
		return '0' <= r && r <= '9' || 'A' <= r && r <= 'Z'
	})
}

// Printable returns valid UTF-8 in which all that could move a cursor or turn the text around is percent-encoded.
func Printable(text string) string {
	var out strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if r != utf8.RuneError && strconv.IsPrint(r) {
			out.WriteString(text[:size])
		} else {
			for _, c := range []byte(text[:size]) {
				fmt.Fprintf(&out, "%%%02X", c)
			}
		}
		text = text[size:]
	}
	return out.String()
}
