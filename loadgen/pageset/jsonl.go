package pageset

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"reflect"
	"strings"
	"unicode/utf8"

	"github.com/covey-cdn/covey/loadgen/internal/input"
)

// formatVersion is the newest version of the format. A line that names none is
// version 1.
const formatVersion = 1

type pageLine struct {
	Version   int          `json:"version,omitempty"`
	Page      string       `json:"page"`
	Rank      wholeNumber  `json:"rank,omitempty"`
	Category  string       `json:"category,omitempty"`
	Synthetic bool         `json:"synthetic,omitempty"`
	Objects   []objectLine `json:"objects"`
}

type objectLine struct {
	URL       string      `json:"url"`
	Size      wholeNumber `json:"size"`
	Type      string      `json:"type,omitempty"`
	MS        float64     `json:"ms,omitempty"`
	Cacheable *bool       `json:"cacheable,omitempty"`
}

// wholeNumber is a float so that 512.0, as data frames write it, reads too.
type wholeNumber float64

func (n wholeNumber) int64() int64 { return int64(math.Max(math.Min(float64(n), 1<<62), -1<<62)) }

// Load reads the page set in a file, or in stdin if path is "-".
func Load(path string, stdin io.Reader) (*Set, error) {
	file, err := input.Open(path, stdin)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return Read(file, file.Name)
}

// Read reads a page set of at least one page, plain or gzipped, in UTF-8 or
// UTF-16. Errors begin with name and the line number.
func Read(r io.Reader, name string) (*Set, error) {
	text, err := input.Text(r)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	set := new(Set)
	if err := set.readLines(text, name); err != nil {
		return nil, err
	}
	if len(set.Pages) == 0 {
		return nil, fmt.Errorf("%s: no pages", name)
	}
	return set, nil
}

func (s *Set) readLines(text io.Reader, name string) error {
	return input.Lines(text, name, maxLineBytes, func(line []byte, _ int) error { return s.addLine(line) })
}

const importHint = "`covey pages import` converts HAR files, Lighthouse reports and logs"

func (s *Set) addLine(text []byte) error {
	// The decoder would turn different letters into one replacement character.
	if !utf8.Valid(text) {
		return errors.New("not UTF-8; save the file as UTF-8 or UTF-16")
	}
	var line pageLine
	if err := json.Unmarshal(text, &line); err != nil {
		if text[0] != '{' || len(text) == 1 {
			return errors.New("want one JSON object a line; " + importHint)
		}
		return plainJSONError(err)
	}
	switch {
	case line.Version > formatVersion:
		return fmt.Errorf("page set version %d is newer than this program, which reads up to %d", line.Version, formatVersion)
	case line.Page == "":
		return errors.New(`"page" is missing; ` + importHint)
	}
	objects := make([]Object, len(line.Objects))
	for i, o := range line.Objects {
		if o.URL == "" {
			return fmt.Errorf(`object %d: "url" is missing`, i+1)
		}
		objects[i] = Object{
			URL: o.URL, Size: o.Size.int64(), Type: strings.ToLower(strings.TrimSpace(o.Type)),
			MS: o.MS, Uncacheable: o.Cacheable != nil && !*o.Cacheable,
		}
	}
	s.Synthetic = s.Synthetic || line.Synthetic
	return s.Add(Page{URL: line.Page, Rank: int(line.Rank.int64()), Category: line.Category}, objects)
}

// plainJSONError rewords a decoding error without the names of Go types.
func plainJSONError(err error) error {
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		want := "a number"
		switch mismatch.Type.Kind() {
		case reflect.String:
			want = "a string"
		case reflect.Bool:
			want = "true or false"
		case reflect.Slice:
			want = "an array"
		case reflect.Struct, reflect.Map:
			want = "an object"
		}
		return fmt.Errorf("%q: want %s, got %s", mismatch.Field, want, mismatch.Value)
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("invalid JSON at byte %d: %w", syntax.Offset, err)
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("invalid JSON: the text ends too early")
	}
	return err
}

// Write writes the set as JSON Lines.
func (s *Set) Write(w io.Writer) error {
	buffered := bufio.NewWriter(w)
	encoder := json.NewEncoder(buffered)
	encoder.SetEscapeHTML(false)
	for _, page := range s.Pages {
		line := pageLine{Page: page.URL, Rank: wholeNumber(page.Rank), Category: page.Category, Synthetic: s.Synthetic}
		for _, index := range page.Objects {
			o := &s.Objects[index]
			object := objectLine{URL: o.URL, Size: wholeNumber(o.Size), Type: o.Type, MS: o.MS}
			if o.Uncacheable {
				object.Cacheable = new(false)
			}
			line.Objects = append(line.Objects, object)
		}
		if err := encoder.Encode(line); err != nil {
			return err
		}
	}
	return buffered.Flush()
}
