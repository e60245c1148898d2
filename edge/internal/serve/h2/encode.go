package h2

import (
	"slices"
	"strings"

	"golang.org/x/net/http2/hpack"
)

// encoder writes response fields in HPACK (RFC 7541). Unlike hpack.Encoder it
// takes names in any case, keeps none of the caller's strings (they point into
// cached objects), and leaves out of its table the fields that differ from one
// response to the next, which would only push out the ones that repeat.
type encoder struct {
	table []field // oldest first; names as they were given
	size  int
	limit int
	// lowest is the smallest limit since the last block, if resized.
	lowest  int
	resized bool
}

type field struct{ name, value string }

const (
	staticEntries = 61
	entryOverhead = 32
)

// The first bits of each representation.
const (
	indexed         = 0x80
	literalIndexed  = 0x40
	tableSizeUpdate = 0x20
	literalSecret   = 0x10
	literal         = 0x00
	huffman         = 0x80
)

func (e *encoder) setLimit(clientLimit uint32) {
	limit := int(min(clientLimit, tableSize))
	if limit == e.limit {
		return
	}
	if !e.resized || limit < e.lowest {
		e.lowest = limit
	}
	e.limit, e.resized = limit, true
	e.evictTo(limit)
}

// beginBlock announces changes of the table's size.
func (e *encoder) beginBlock(dst []byte) []byte {
	if !e.resized {
		return dst
	}
	e.resized = false
	if e.lowest < e.limit {
		dst = appendInteger(dst, tableSizeUpdate, 5, e.lowest)
	}
	return appendInteger(dst, tableSizeUpdate, 5, e.limit)
}

func (e *encoder) evictTo(size int) {
	n := 0
	for ; e.size > size; n++ {
		e.size -= len(e.table[n].name) + len(e.table[n].value) + entryOverhead
	}
	e.table = slices.Delete(e.table, 0, n)
}

func (e *encoder) appendField(dst []byte, name, value string) []byte {
	if staticName, ok := changeable(name); ok {
		return appendLiteral(dst, literal, staticName, name, value)
	}
	if name == "Set-Cookie" {
		return appendLiteral(dst, literalSecret, 55, name, value)
	}
	// The table is small and lengths mostly differ, so a scan beats a map.
	for i := len(e.table) - 1; i >= 0; i-- {
		if f := &e.table[i]; len(f.name) == len(name) && f.value == value && f.name == name {
			return appendInteger(dst, indexed, 7, staticEntries+len(e.table)-i)
		}
	}
	size := len(name) + len(value) + entryOverhead
	if size > e.limit*3/4 {
		return appendLiteral(dst, literal, 0, name, value)
	}
	e.evictTo(e.limit - size)
	e.table = append(e.table, field{strings.Clone(name), strings.Clone(value)})
	e.size += size
	dst = appendName(append(dst, literalIndexed), name)
	if packed := int(hpack.HuffmanEncodeLength(value)); packed < len(value) {
		return hpack.AppendHuffmanString(appendInteger(dst, huffman, 7, packed), value)
	}
	return appendString(dst, value)
}

// changeable picks out the fields whose values seldom repeat, with the index
// of the name in the static table, or 0.
func changeable(name string) (staticName int, ok bool) {
	switch name {
	case "Age":
		return 21, true
	case "Content-Length":
		return 28, true
	case "Content-Range":
		return 30, true
	case "Date":
		return 33, true
	case "Etag":
		return 34, true
	case "Expires":
		return 36, true
	case "Last-Modified":
		return 44, true
	case "Cache-Status":
		return 0, true
	}
	return 0, false
}

func appendStatus(dst []byte, status int) []byte {
	const status200 = 8 // in the static table
	if status == 200 {
		return append(dst, indexed|status200)
	}
	return append(dst, literal|status200, 3, byte('0'+status/100), byte('0'+status/10%10), byte('0'+status%10))
}

func appendLiteral(dst []byte, kind byte, staticName int, name, value string) []byte {
	if dst = appendInteger(dst, kind, 4, staticName); staticName == 0 {
		dst = appendName(dst, name)
	}
	return appendString(dst, value)
}

func appendName(dst []byte, name string) []byte {
	dst = appendString(dst, name)
	written := dst[len(dst)-len(name):]
	for i, b := range written {
		if 'A' <= b && b <= 'Z' {
			written[i] = b + 'a' - 'A'
		}
	}
	return dst
}

func appendString(dst []byte, s string) []byte {
	return append(appendInteger(dst, 0, 7, len(s)), s...)
}

// appendInteger writes n in the low bits of first, continued as needed.
func appendInteger(dst []byte, first byte, bits uint, n int) []byte {
	full := 1<<bits - 1
	if n < full {
		return append(dst, first|byte(n))
	}
	dst = append(dst, first|byte(full))
	for n -= full; n >= 0x80; n >>= 7 {
		dst = append(dst, byte(n)|0x80)
	}
	return append(dst, byte(n))
}
