package main

import (
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func TestABodyIsPaddedToItsSize(t *testing.T) {
	for _, padded := range []int{0, 1, len(padding) + 1} {
		want := "/*" + strings.Repeat("x", padded) + "*/"
		b := body{start: "/*", end: "*/", size: int64(len(want))}
		if err := iotest.TestReader(io.NewSectionReader(b, 0, b.size), []byte(want)); err != nil {
			t.Errorf("with %d bytes of padding: %.200v", padded, err)
		}
	}
}
