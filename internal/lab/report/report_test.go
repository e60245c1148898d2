package report

import (
	"math"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/html"
)

// render returns a page's element names and its texts, as a browser parses them.
func render(t *testing.T, page Page) (elements, texts []string) {
	t.Helper()
	var out strings.Builder
	if err := page.Write(&out); err != nil {
		t.Fatal(err)
	}
	if strings.Contains(out.String(), "NaN") {
		t.Error("the page draws NaN")
	}
	root, err := html.Parse(strings.NewReader(out.String()))
	if err != nil {
		t.Fatal(err)
	}
	for node := range root.Descendants() {
		switch node.Type {
		case html.ElementNode:
			elements = append(elements, node.Data)
		case html.TextNode:
			texts = append(texts, strings.TrimSpace(node.Data))
		}
	}
	return elements, texts
}

func chartPage(chart Chart) Page { return Page{Sections: []Section{{Charts: []Chart{chart}}}} }

func TestTextStaysText(t *testing.T) {
	const text = `"></svg><script>alert('é&')</script>`
	elements, texts := render(t, Page{Title: text, Intro: text, Sections: []Section{{
		Title: text, Text: text,
		Charts: []Chart{
			{Title: text, XLabel: text, YLabel: text, Series: []Series{{text, []Point{{1, 2}}}}},
			{Bars: []Bar{{text, 1}}},
		},
		Tables: []Table{{Title: text, Header: []string{text}, Rows: [][]string{{text}}}},
	}}})
	if slices.Contains(elements, "script") {
		t.Error("text became a script")
	}
	const places = 13 // The title is shown twice.
	if shown := len(slices.DeleteFunc(texts, func(s string) bool { return s != text })); shown != places {
		t.Errorf("the text is shown %d times, want %d", shown, places)
	}
}

func TestAxesAreLabelled(t *testing.T) {
	_, texts := render(t, chartPage(Chart{LogX: true, Series: []Series{{"lru", []Point{{10, 0.68}, {0.2, 0.11}, {2000, 0.3}}}}}))
	for _, want := range []string{"0.2", "10", "2,000", "0.1", "0.3", "0.7", "lru"} {
		if !slices.Contains(texts, want) {
			t.Errorf("no label %q", want)
		}
	}
}

func TestAwkwardValuesStillDraw(t *testing.T) {
	for name, points := range map[string][]Point{
		"none":       nil,
		"one":        {{0.05, 0}},
		"flat":       {{1, 8}, {2, 8}},
		"not finite": {{1, math.NaN()}, {math.Inf(1), 1}, {2, 3}},
		"zero X":     {{0, 1}, {1, 2}, {2, -3}},
	} {
		var bars []Bar
		for _, point := range points {
			bars = append(bars, Bar{name, point.Y})
		}
		for _, chart := range []Chart{{Series: []Series{{name, points}}}, {LogX: true, Series: []Series{{name, points}}}, {Bars: bars}} {
			if elements, _ := render(t, chartPage(chart)); !slices.Contains(elements, "svg") {
				t.Errorf("%s: no drawing", name)
			}
		}
	}
}

func TestTableAsText(t *testing.T) {
	var out strings.Builder
	table := Table{Header: []string{"policy", "hits", "note"}, Rows: [][]string{{"lru", "9%", "é"}, {"pair-lru", "68.1%", ""}}}
	if err := table.WriteText(&out); err != nil {
		t.Fatal(err)
	}
	const want = "policy     hits  note\nlru          9%  é\npair-lru  68.1%\n"
	if out.String() != want {
		t.Errorf("got\n%s\nwant\n%s", &out, want)
	}
}
