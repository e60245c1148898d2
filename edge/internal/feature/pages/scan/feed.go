package scan

import (
	"bufio"
	"bytes"
)

// A tagFeed never gives a tokenizer more than the rest of a tag, so that the text after that can be skipped. The
// tokenizer would go through it byte by byte, and keep all of it.
type tagFeed struct{ in *bufio.Reader }

func (f tagFeed) Read(p []byte) (int, error) {
	next, err := f.window()
	if end := bytes.IndexByte(next, '>'); end >= 0 {
		next = next[:end+1]
	}
	n, _ := f.in.Discard(copy(p, next))
	return n, err
}

// skipText goes to where the next tag may begin.
func (f tagFeed) skipText() {
	for next, err := f.window(); err == nil; next, err = f.window() {
		text, _, found := bytes.Cut(next, []byte("<"))
		if _, _ = f.in.Discard(len(text)); found {
			return
		}
	}
}

// window returns the bytes at hand, or else an error.
func (f tagFeed) window() ([]byte, error) { return f.in.Peek(max(f.in.Buffered(), 1)) }
