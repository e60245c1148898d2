package esi

import (
	"bytes"
	"io"
)

// CopyText copies a body up to its first markup, without holding it. It returns the body from there on, or nil if
// it has none.
func CopyText(w io.Writer, body io.Reader) (rest io.Reader, _ error) {
	const markBegun = len("<!--esi") - 1 // how much of a mark one read may end with
	window := make([]byte, 0, 8<<10)
	for {
		n, err := body.Read(window[len(window):cap(window)])
		ended := err == io.EOF // One that wraps EOF is a broken connection.
		if err != nil && !ended {
			return nil, err
		}
		window = window[:len(window)+n]
		text, from, found := cutAtMarkup(window)
		if !found && !ended {
			text = text[:max(len(text)-markBegun, 0)]
		}
		switch _, err := w.Write(text); {
		case err != nil:
			return nil, err
		case found:
			return io.MultiReader(bytes.NewReader(from), body), nil
		case ended:
			return nil, nil
		}
		window = window[:copy(window, window[len(text):])]
	}
}
