package table

import (
	"bytes"
	"encoding/json"
	"iter"
)

// parts yields the elements of an array, or the quoted names and the values of an object, each exactly as it is
// written. The JSON must be valid. A decoder would take several times as long, and would not keep a name's escapes.
func parts(valid []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		var name []byte
		for i, start, depth := 1, 1, 0; i < len(valid); i++ {
			switch c := valid[i]; {
			case c == '"':
				i = endOfString(valid, i)
			case c == '[' || c == '{':
				depth++
			case depth > 0 && (c == ']' || c == '}'):
				depth--
			case depth > 0:
			case c == ':':
				name, start = bytes.TrimSpace(valid[start:i]), i+1
			case c == ',' || c == ']' || c == '}':
				part := bytes.TrimSpace(valid[start:i])
				if start = i + 1; len(part) > 0 && !yield(name, part) {
					return
				}
			}
		}
	}
}

// endOfString returns the place of the quote that closes the one at i.
func endOfString(valid []byte, i int) int {
	for i++; valid[i] != '"'; i++ {
		if valid[i] == '\\' {
			i++
		}
	}
	return i
}

// objects returns the objects of an array, or the one object that a document is.
func objects(document []byte) (found [][]byte, ok bool) {
	if document = bytes.TrimSpace(document); !json.Valid(document) {
		return nil, false
	}
	if document[0] == '{' {
		return [][]byte{document}, true
	}
	if document[0] != '[' {
		return nil, false
	}
	for _, element := range parts(document) {
		if element[0] != '{' {
			return nil, false
		}
		found = append(found, element)
	}
	return found, true
}

// plain returns a string's text, and any other value as it is.
func plain(valid []byte) []byte {
	switch {
	case valid[0] != '"':
		return valid
	case bytes.IndexByte(valid, '\\') < 0:
		return valid[1 : len(valid)-1]
	}
	var text string
	_ = json.Unmarshal(valid, &text) // A valid string cannot fail.
	return []byte(text)
}

// quote writes a name that needs no escapes, as all do that the parser accepts.
func quote(name string) []byte { return []byte(`"` + name + `"`) }
