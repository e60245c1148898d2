package esi

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func FuzzCopyText(f *testing.F) {
	for shell := range examples {
		f.Add(shell)
	}
	f.Fuzz(func(t *testing.T, body string) {
		before, from, _ := cutAtMarkup([]byte(body))
		for _, r := range []io.Reader{iotest.OneByteReader(strings.NewReader(body)), iotest.DataErrReader(strings.NewReader(body))} {
			var text strings.Builder
			var after []byte
			rest, err := CopyText(&text, r)
			if rest != nil {
				after, err = io.ReadAll(rest)
			}
			if err != nil || text.String() != string(before) || string(after) != string(from) {
				t.Errorf("%q was cut into %q and %q: %v", body, &text, after, err)
			}
		}
	})
}

func FuzzUnescape(f *testing.F) {
	f.Add("/é?a=1&amp;b=&#x27;")
	f.Fuzz(func(t *testing.T, value string) {
		unescape(value)
		var escaped strings.Builder
		for i, c := range value {
			fmt.Fprintf(&escaped, [...]string{"&#%d;", "&#x%x;", "&#%05d;"}[i%3], c)
		}
		if got := unescape(escaped.String()); got != string([]rune(value)) && !strings.Contains(value, "\x00") {
			t.Errorf("%s is %q, want %q", &escaped, got, value)
		}
	})
}
