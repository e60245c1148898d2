package main

import "encoding/binary"

// blankFont is the least TrueType font that Chromium accepts: two empty glyphs, one of them for the space.
// Bytes after it are ignored, so it can be padded to any size.
var blankFont = func() string {
	// padded returns a table of 16-bit words that ends in zeros.
	padded := func(length int, words ...uint16) []uint16 { return append(words, make([]uint16, length-len(words))...) }
	const unitsPerEm, glyphs = 1000, 2
	tables := []struct {
		tag   string
		words []uint16
	}{
		{"OS/2", padded(39, 0, 500, 400, 5)},
		{"cmap", []uint16{0, 1, 3, 1, 0, 12, 4, 32, 0, 4, 4, 1, 0, ' ', 0xffff, 0, ' ', 0xffff, 0x10001 - ' ', 1, 0, 0}},
		{"glyf", padded(2)},
		{"head", padded(27, 1, 0, 1, 0, 0, 0, 0x5f0f, 0x3cf5, 0, unitsPerEm)},
		{"hhea", append(padded(17, 1, 0, unitsPerEm), glyphs)},
		{"hmtx", []uint16{500, 0, 500, 0}},
		{"loca", padded(glyphs + 1)},
		{"maxp", padded(16, 1, 0, glyphs, 0, 0, 0, 0, 1)},
		{"name", []uint16{0, 0, 6}},
		{"post", padded(16, 3)},
	}
	directory, _ := binary.Append(nil, binary.BigEndian, []uint16{1, 0, uint16(len(tables)), 128, 3, 32})
	var data []byte
	for _, table := range tables {
		const checksum = 0 // No browser verifies it.
		offset, length := 12+16*len(tables)+len(data), len(table.words)
		directory, _ = binary.Append(append(directory, table.tag...), binary.BigEndian, []uint32{checksum, uint32(offset), uint32(2 * length)})
		data, _ = binary.Append(data, binary.BigEndian, padded(length+length%2, table.words...))
	}
	return string(append(directory, data...))
}()
