package routes

import (
	"bytes"
	"strings"
)

// usualPath is the length up to which a path is read without allocating.
const usualPath = 256

// appendDecoded leaves a malformed escape as it is.
func appendDecoded(b []byte, path string) []byte {
	for {
		i := strings.IndexByte(path, '%')
		if i < 0 {
			return append(b, path...)
		}
		c, size := decodeOne(path[i:])
		b, path = append(append(b, path[:i]...), c), path[i+size:]
	}
}

// decodeOne returns the first byte of a path, and the length that it is written in.
func decodeOne(path string) (c byte, size int) {
	if len(path) >= 3 && path[0] == '%' {
		high, low := strings.IndexByte(hexDigits, upper(path[1])), strings.IndexByte(hexDigits, upper(path[2]))
		if high >= 0 && low >= 0 {
			return byte(high<<4 | low), 3
		}
	}
	return path[0], 1
}

const hexDigits = "0123456789ABCDEF"

func upper(c byte) byte {
	if 'a' <= c && c <= 'z' {
		c -= 'a' - 'A'
	}
	return c
}

// fold puts ASCII letters in one case, in place.
func fold(b []byte) []byte {
	for i, c := range b {
		b[i] = upper(c)
	}
	return b
}

// isPlain reports whether every server reads a decoded path in the same way.
func isPlain(path []byte) bool {
	var found, previous byte
	for _, c := range path {
		found |= oddBytes[c] & (oddAnywhere | previous>>1)
		previous = oddBytes[c] & slash
	}
	return found == 0
}

const (
	oddAnywhere = 1 << iota
	oddAfterSlash
	slash
)

var oddBytes = [256]byte{'%': oddAnywhere, '\\': oddAnywhere, ';': oddAnywhere, 0: oddAnywhere, '.': oddAfterSlash, '/': oddAfterSlash | slash}

// resolve removes a path's empty and dot segments, and reports whether it had any of the latter.
func resolve(path []byte) (resolved []byte, dotted bool) {
	resolved = make([]byte, 0, len(path)+1)
	folder := false
	for rest, more := path, true; more; {
		var segment []byte
		segment, rest, more = bytes.Cut(rest, []byte("/"))
		switch folder = true; string(segment) {
		case "":
		case "..":
			resolved, dotted = resolved[:max(bytes.LastIndexByte(resolved, '/'), 0)], true
		case ".":
			dotted = true
		default:
			resolved, folder = append(append(resolved, '/'), segment...), false
		}
	}
	if folder {
		resolved = append(resolved, '/')
	}
	return resolved, dotted
}

// loosen reads a decoded path as the most lenient servers do: decoded once more, up to a NUL, with \ for /, and
// without the ;parameters of its segments.
func loosen(decoded []byte) []byte {
	again, _, _ := bytes.Cut(appendDecoded(nil, string(decoded)), []byte{0})
	loose, inParameters := again[:0], false
	for _, c := range again {
		if c == '\\' {
			c = '/'
		}
		if inParameters = c == ';' || inParameters && c != '/'; !inParameters {
			loose = append(loose, c)
		}
	}
	return loose
}

// mayClimb reports whether any server could find a dot segment in a decoded path.
func mayClimb(decoded []byte) bool {
	if isPlain(decoded) {
		return false
	}
	_, dotted := resolve(decoded)
	_, looselyDotted := resolve(loosen(decoded))
	return dotted || looselyDotted
}

// isAmbiguous reports whether a path climbs from a place, or by a number of steps, that servers disagree on.
// There are then too many readings to try them all.
func isAmbiguous(path string, decoded []byte) bool {
	if !mayClimb(decoded) {
		return false
	}
	path = strings.ToUpper(path)
	return bytes.ContainsAny(decoded, "%\\;\x00") || strings.Contains(path, "//") || strings.Contains(path, "%2F") ||
		strings.Contains(path, "%2E") && strings.Contains(path+"/", "/../")
}

// readings are the paths that an origin might take a request's for, folded. All but the first are nil for a
// plain path.
type readings [4][]byte

// readingsOf takes over a decoded path.
func readingsOf(decoded []byte, plain bool) (r readings) {
	if r[0] = fold(decoded); plain {
		return r
	}
	loose := fold(loosen(decoded))
	r[1], _ = resolve(decoded)
	r[2], _ = resolve(loose)
	if bytes.HasPrefix(loose, []byte("//")) { // A URL parser takes what follows for a host.
		_, afterHost, _ := bytes.Cut(bytes.TrimLeft(loose, "/"), []byte("/"))
		r[3], _ = resolve(afterHost)
	}
	return r
}

// The bytes, besides letters and digits, that stand for themselves.
const (
	safeInValue = "-._~/"
	safeInPath  = safeInValue + "!$&()*+,;=:@"
	// safeAsSent leaves alone what already has a meaning in a URL.
	safeAsSent = safeInPath + "%?[]'"
)

func escape(text, safe string) string {
	escaped := make([]byte, 0, len(text))
	for _, c := range []byte(text) {
		if letter := upper(c); 'A' <= letter && letter <= 'Z' || '0' <= c && c <= '9' || strings.IndexByte(safe, c) >= 0 {
			escaped = append(escaped, c)
		} else {
			escaped = append(escaped, '%', hexDigits[c>>4], hexDigits[c&15])
		}
	}
	return string(escaped)
}
