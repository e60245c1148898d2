package scan

import (
	"bufio"
	"io"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/html"
)

func tagsOf(in io.Reader, skipText func()) (tags []string, longestText int) {
	for tokens := html.NewTokenizer(in); ; {
		if len(tokens.Buffered()) == 0 {
			skipText()
		}
		switch tokens.Next() {
		case html.ErrorToken:
			return tags, longestText
		case html.TextToken:
			longestText = max(longestText, len(tokens.Raw()))
		default:
			tags = append(tags, string(tokens.Raw()))
		}
	}
}

func fedTagsOf(text string) ([]string, int) {
	feed := tagFeed{bufio.NewReaderSize(strings.NewReader(text), 16)}
	return tagsOf(feed, feed.skipText)
}

func TestTextNeverReachesTheTokenizer(t *testing.T) {
	prose := strings.Repeat("a > b. ", 1000)
	if tags, longest := fedTagsOf(prose + "<p>" + prose + "</p>" + prose); len(tags) != 2 || longest > 0 {
		t.Errorf("it saw the tags %q and a text of %d bytes", tags, longest)
	}
}

func FuzzSkippingTextLosesNoTag(f *testing.F) {
	for _, c := range cases {
		f.Add(c.text)
	}
	f.Add(`<title>a <b> c</title> d < e <a title="f > g">h<textarea>i <j></textarea><!-- k > <l> --><plaintext>m<n>`)
	f.Fuzz(func(t *testing.T, text string) {
		want, _ := tagsOf(strings.NewReader(text), func() {})
		if got, _ := fedTagsOf(text); !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}
