package main

import (
	"bytes"
	"errors"
	"fmt"
	"html"
	"io"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/placement"
)

// domain gets every host of a page set as a subdomain, as if one operator served them all.
const domain = "pageload.test"

// loadSet returns the pages that list their own document, moved under domain.
func loadSet(path string, top int, uncacheable string) (*pageset.Set, error) {
	original, err := pageset.Generate(pageset.Recipe{Categories: 4, Sites: 125, Seed: 1})
	if path != "" {
		original, err = pageset.Load(path, os.Stdin)
	}
	if err != nil {
		return nil, err
	}
	set := new(pageset.Set)
	for _, page := range original.Pages {
		if top > 0 && len(set.Pages) == top {
			break
		}
		if len(page.Objects) == 0 || original.Objects[page.Objects[0]].Name != page.Name {
			continue
		}
		objects := make([]pageset.Object, len(page.Objects))
		for i, index := range page.Objects {
			o := original.Objects[index]
			o.URL = relocate(o.Name)
			o.Uncacheable = uncacheable == "recorded" && o.Uncacheable || uncacheable == "documents" && i == 0
			objects[i] = o
		}
		if err := set.Add(pageset.Page{URL: objects[0].URL}, objects); err != nil {
			return nil, err
		}
	}
	if len(set.Pages) == 0 {
		return nil, errors.New("no page of the set lists its own document")
	}
	return set, nil
}

// relocate also replaces the path, which a browser might spell in another way.
func relocate(name string) string {
	url := fmt.Sprintf("https://h%x.%s/", placement.Site(name), domain)
	if _, path, _ := strings.Cut(name, "/"); path != "" {
		url += strconv.FormatUint(placement.ID(name), 36)
	}
	return url
}

// site is an origin whose documents make a browser load each page's objects. A page set has their kinds and
// sizes but not what refers to what, so the structure is ours: stylesheets and the first scripts block
// rendering, the page's first stylesheet declares its fonts, and all else is an image.
type site struct {
	set             *pageset.Set
	blockingScripts int
	pages           map[int32]*pageset.Page // by document
	fonts           map[int32][]int32       // by the stylesheet that declares them
}

func newSite(set *pageset.Set, blockingScripts int) *site {
	s := &site{set: set, blockingScripts: blockingScripts, pages: map[int32]*pageset.Page{}, fonts: map[int32][]int32{}}
	for i := range set.Pages {
		page := &set.Pages[i]
		s.pages[page.Objects[0]] = page
		if sheets := s.ofType(page, "style"); len(sheets) > 0 && s.fonts[sheets[0]] == nil {
			s.fonts[sheets[0]] = s.ofType(page, "font")
		}
	}
	return s
}

func (s *site) ofType(page *pageset.Page, kind string) (objects []int32) {
	for _, o := range page.Objects[1:] {
		if s.set.Objects[o].Type == kind {
			objects = append(objects, o)
		}
	}
	return objects
}

// declarers returns the stylesheet that leads to each of a page's fonts. The document declares the others.
func (s *site) declarers(page *pageset.Page) map[int32]int32 {
	declarers := map[int32]int32{}
	for _, sheet := range s.ofType(page, "style") {
		for _, font := range s.fonts[sheet] {
			declarers[font] = sheet
		}
	}
	return declarers
}

func (s *site) fontFace(font int32) string {
	return fmt.Sprintf("@font-face{font-family:f%d;src:url(%s) format(\"woff2\");font-display:swap}\n", font, s.set.Objects[font].URL)
}

func (s *site) document(page *pageset.Page) string {
	var head, body strings.Builder
	declarers, scripts := s.declarers(page), 0
	for _, o := range page.Objects[1:] {
		switch url := html.EscapeString(s.set.Objects[o].URL); s.set.Objects[o].Type {
		case "style":
			fmt.Fprintf(&head, "<link rel=stylesheet href=%q>\n", url)
		case "script":
			if scripts++; scripts <= s.blockingScripts {
				fmt.Fprintf(&head, "<script src=%q></script>\n", url)
			} else {
				fmt.Fprintf(&body, "<script async src=%q></script>\n", url)
			}
		case "font":
			if _, declared := declarers[o]; !declared {
				fmt.Fprintf(&head, "<style>%s</style>\n", s.fontFace(o))
			}
			fmt.Fprintf(&body, "<span style=font-family:f%d>some text</span>\n", o)
		default:
			fmt.Fprintf(&body, "<img width=8 height=8 src=%q>\n", url)
		}
	}
	return "<!doctype html><meta charset=utf-8><link rel=icon href=data:,><script>performance.setResourceTimingBufferSize(1e4)</script>\n" +
		head.String() + "<h1>A page</h1>\n" + body.String()
}

const onePixel = "GIF89a\x01\x00\x01\x00\x80\x00\x00\x00\x00\x00\xff\xff\xff,\x00\x00\x00\x00\x01\x00\x01\x00\x00\x02\x02D\x01\x00;"

// content returns how an object's body begins and ends. Padding in between brings it to its size.
func (s *site) content(index int32) (contentType, start, end string) {
	if page := s.pages[index]; page != nil {
		return "text/html", s.document(page) + "<!--", "-->"
	}
	switch s.set.Objects[index].Type {
	case "style":
		for _, font := range s.fonts[index] {
			start += s.fontFace(font)
		}
		return "text/css", start + "/*", "*/"
	case "script":
		return "text/javascript", "/*", "*/"
	case "font":
		return "font/woff2", blankFont, "" // A browser goes by the bytes, not by the type.
	}
	return "image/gif", onePixel, ""
}

// A body is what content returns, with padding in between.
type body struct {
	start, end string
	size       int64
}

func (s *site) body(index int32) (contentType string, b body) {
	contentType, b.start, b.end = s.content(index)
	b.size = max(s.set.Objects[index].Size, int64(len(b.start)+len(b.end)))
	return contentType, b
}

var padding = bytes.Repeat([]byte("x"), 64<<10)

// ReadAt relies on an io.SectionReader to keep reads within the size.
func (b body) ReadAt(p []byte, at int64) (n int, _ error) {
	for endAt := b.size - int64(len(b.end)); n < len(p); {
		switch next := at + int64(n); {
		case next < int64(len(b.start)):
			n += copy(p[n:], b.start[next:])
		case next < endAt:
			n += copy(p[n:], padding[:min(endAt-next, int64(len(padding)))])
		default:
			n += copy(p[n:], b.end[next-endAt:])
		}
	}
	return n, nil
}

// asServed returns the set with the sizes of the site's bodies, some of which outgrow those listed.
func (s *site) asServed() *pageset.Set {
	set := *s.set
	set.Objects = slices.Clone(set.Objects)
	for i := range set.Objects {
		_, b := s.body(int32(i))
		set.Objects[i].Size = b.size
	}
	return &set
}

func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	index, found := s.set.Find(placement.Name(r.Host + r.RequestURI))
	if !found {
		http.NotFound(w, r)
		return
	}
	contentType, b := s.body(index)
	h := w.Header()
	h.Set("Content-Type", contentType)
	h.Set("Etag", fmt.Sprintf(`"%x"`, index))
	h.Set("Access-Control-Allow-Origin", "*")
	// The sizes are those on the wire, so no cache may shrink them.
	if h.Set("Cache-Control", "public, max-age=86400, no-transform"); s.set.Objects[index].Uncacheable {
		h.Set("Cache-Control", "no-store")
	}
	http.ServeContent(w, r, "", time.Time{}, io.NewSectionReader(b, 0, b.size))
}
