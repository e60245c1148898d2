package httpcache

import (
	"iter"
	"maps"
	"net/http"
	"slices"
	"strings"
	"unsafe"
)

// Head is a response's header section as it is stored: one "Name:value\n" a field line, with canonical names
// in sorted order. It is never changed once made, so reading it allocates nothing.
type Head []byte

// NewHead prepares a header section for storing. Age is left out, since each reply computes its own.
func NewHead(h http.Header) Head {
	size := 0
	for name, lines := range h {
		for _, line := range lines {
			size += len(name) + len(line) + 2
		}
	}
	head := make(Head, 0, size)
	for _, name := range slices.Sorted(maps.Keys(h)) {
		if name == "Age" {
			continue
		}
		for _, line := range h[name] {
			if !strings.ContainsAny(line, "\r\n\x00") {
				head = append(append(append(append(head, name...), ':'), line...), '\n')
			}
		}
	}
	return head
}

func (h Head) text() string { return unsafe.String(unsafe.SliceData(h), len(h)) }

// Lines yields the name and value of each field line.
func (h Head) Lines() iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for rest := h.text(); rest != ""; {
			var name, value string
			name, value, rest = nextLine(rest)
			if name == "" || !yield(name, value) {
				return
			}
		}
	}
}

// nextLine returns no name for a damaged line.
func nextLine(text string) (name, value, rest string) {
	colon, end := strings.IndexByte(text, ':'), strings.IndexByte(text, '\n')
	if colon < 0 || end < colon {
		return "", "", ""
	}
	return text[:colon], text[colon+1 : end], text[end+1:]
}

// Field implements Fields.
func (h Head) Field(name string) (value string, present bool) {
	for lineName, line := range h.Lines() {
		switch {
		case lineName == name && present:
			value += ", " + line
		case lineName == name:
			value, present = line, true
		case present:
			return value, true
		}
	}
	return value, present
}

// CopyTo sets the head's fields in dst with one allocation.
func (h Head) CopyTo(dst http.Header) {
	values := make([]string, strings.Count(h.text(), "\n"))
	first, i, previous := 0, 0, ""
	for name, value := range h.Lines() {
		if name != previous {
			first, previous = i, name
		}
		values[i] = value
		i++
		dst[name] = values[first:i:i]
	}
}

// Header returns the head as a header that the caller may change.
func (h Head) Header() http.Header {
	header := make(http.Header)
	h.CopyTo(header)
	return header
}
