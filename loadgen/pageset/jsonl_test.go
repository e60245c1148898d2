package pageset

import (
	"bytes"
	"compress/gzip"
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func fixture(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func written(t testing.TB, set *Set) string {
	t.Helper()
	var out strings.Builder
	if err := set.Write(&out); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func gzipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write([]byte(text))
	w.Close()
	return out.String()
}

// savedForms returns text as various editors and tools would save it.
func savedForms(text string) map[string]string {
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		encoded, _ := unicode.UTF16(order, mark).NewEncoder().String(text)
		return encoded
	}
	return map[string]string{
		"plain":             text,
		"byte-order mark":   "\ufeff" + text,
		"CRLF":              strings.ReplaceAll(text, "\n", "\r\n"),
		"CR":                strings.ReplaceAll(text, "\n", "\r"),
		"blank lines":       "\n \n" + strings.ReplaceAll(text, "\n", "\n\t\n"),
		"no final newline":  strings.TrimSpace(text),
		"UTF-16LE":          utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":          utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE unmarked": utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE unmarked": utf16(unicode.BigEndian, unicode.IgnoreBOM),
		"gzip":              gzipped(text),
		"gzip of UTF-16":    gzipped(utf16(unicode.LittleEndian, unicode.UseBOM)),
	}
}

func TestVersion1ReadsHoweverSaved(t *testing.T) {
	golden := fixture(t, "v1.jsonl")
	forms := savedForms(golden)
	forms["extra fields"] = strings.ReplaceAll(golden, `"size"`, `"note":[1],"size"`)
	forms["sizes as floats"] = strings.ReplaceAll(golden, "30000", "30000.0")
	forms["types as typed"] = strings.ReplaceAll(golden, `"script"`, `" Script"`)
	for form, text := range forms {
		set, err := Read(strings.NewReader(text), "set")
		if err != nil {
			t.Errorf("%s: %v", form, err)
		} else if got := written(t, set); got != golden {
			t.Errorf("%s: read as\n%s", form, got)
		}
	}
}

func TestObjectsAreKnownByName(t *testing.T) {
	set, err := Read(strings.NewReader(`
{"page":"https://a.test/","objects":[{"url":"https://c.test/x","size":1},{"url":"https://a.test/"},{"url":"http://C.test:80/x#top","size":2}]}
{"page":"https://A.test","objects":[{"url":"https://c.test/x"},{"url":"https://c.test/y","size":4}]}`), "set")
	if err != nil {
		t.Fatal(err)
	}
	if len(set.Pages) != 1 || !slices.Equal(set.Pages[0].Objects, []int32{1, 0, 2}) {
		t.Errorf("pages %+v, want one, with its document first", set.Pages)
	}
	if set.Bytes() != 5 {
		t.Errorf("%d bytes, want 5: the first size counts", set.Bytes())
	}
}

func TestErrorsNameFileLineAndCause(t *testing.T) {
	const good = `{"page":"https://a.test/","objects":[{"url":"https://a.test/"}]}` + "\n\n"
	object := func(fields string) string { return good + `{"page":"https://b.test/","objects":[{` + fields + `}]}` }
	for want, text := range map[string]string{
		"set: no pages":                                  "\n",
		"set:3: not UTF-8":                               object("\"url\":\"https://b.test/caf\xe9\""),
		"set:3: invalid JSON":                            good + `{"page":"https://b`,
		"set:3: want one JSON object a line":             good + "GET /",
		`set:3: "page" is missing`:                       good + "{}",
		`set:3: "objects" is missing or empty`:           good + `{"page":"https://b.test/"}`,
		`set:3: object 1: "url" is missing`:              object(`"size":1`),
		`set:3: object 1: "/logo.png"`:                   object(`"url":"/logo.png"`),
		"set:3: object 1: size -1":                       object(`"url":"https://b.test/","size":-1`),
		`set:3: "objects.size": want a number`:           object(`"url":"https://b.test/","size":"big"`),
		"set:3: page set version 2":                      good + `{"version":2}`,
		"set:3: line is longer than the limit of 16 MiB": good + strings.Repeat("x", maxLineBytes+1),
		"set: damaged gzip data":                         gzipped(good)[:40],
	} {
		if _, err := Read(strings.NewReader(text), "set"); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestZipfFollowsItsExponentAndSeed(t *testing.T) {
	const draws = 50_000
	zipf, twin := NewZipf(4, 0.8, 7), NewZipf(4, 0.8, 7)
	var counts [4]float64
	for range draws {
		page := zipf.Next()
		if page != twin.Next() {
			t.Fatal("one seed gave two sequences")
		}
		counts[page]++
	}
	for i, count := range counts {
		if want := math.Pow(float64(i+1), -0.8); math.Abs(count/counts[0]-want) > 0.02 {
			t.Errorf("page %d was drawn %.3f as often as the first, want %.3f", i, count/counts[0], want)
		}
	}
}

func TestAPageNeedsAnObject(t *testing.T) {
	var set Set
	if err := set.Add(Page{URL: "https://a.test/"}, nil); err == nil || len(set.Pages) != 0 {
		t.Errorf("%d pages, error %v", len(set.Pages), err)
	}
}
