package capture

import (
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"
)

const (
	maxEntries = 500_000
	// entryDepth is the deepest that lists of entries, pages and reports lie.
	entryDepth = 4
	// minItemBytes is less than any tool writes for each item of its lists, on average.
	minItemBytes = 20
)

// checkLists refuses JSON whose lists would take far more memory than their
// text, before any is decoded.
func checkLists(data []byte) error {
	var isList [64]bool
	var depth, entries, items int
	for i := 0; i < len(data); i++ {
		switch c := data[i]; c {
		case '"':
			for i++; i < len(data) && data[i] != '"'; i++ {
				if data[i] == '\\' {
					i++
				}
			}
		case '[', '{':
			if depth++; depth < len(isList) {
				isList[depth] = c == '['
			}
		case ']', '}':
			depth = max(depth-1, 0)
		case ',':
			if depth >= len(isList) || !isList[depth] {
				continue
			}
			if items++; depth <= entryDepth {
				entries++
			}
		}
		if entries >= maxEntries {
			return fmt.Errorf("more entries than the limit of %s; split the file", humanize.Comma(maxEntries))
		}
	}
	if items > maxEntries+len(data)/minItemBytes {
		return errors.New("its lists have more items than the limit for a file of this size, and most are empty")
	}
	return nil
}
