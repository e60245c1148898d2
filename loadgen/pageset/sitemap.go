package pageset

import (
	"bufio"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"golang.org/x/text/encoding/htmlindex"

	"github.com/covey-cdn/covey/loadgen/internal/input"
)

const (
	// maxSitemapBytes bounds a sitemap as text. The protocol allows 50 MiB.
	maxSitemapBytes = 64 << 20
	maxSitemapDepth = 16
)

var errSitemapSize = fmt.Errorf("larger than the limit of %s for a sitemap; split it, under an index", humanize.IBytes(maxSitemapBytes))

// AddSitemap adds what a sitemap or sitemap index lists, be it XML or a URL on each line, plain or compressed. Errors
// and notes begin with name.
func (l *URLList) AddSitemap(r io.Reader, name string, note func(string)) error {
	text, err := input.Text(r)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	text = bufio.NewReader(&sitemapText{Reader: text})
	f, source := file{name: name, text: text}, Source{Note: note}
	if head, _ := input.Head(text, text.Size()); strings.HasPrefix(strings.TrimSpace(string(head)), "<") {
		return l.readSitemap(f, source)
	}
	return l.readList(f, source)
}

// sitemapText fails once more than maxSitemapBytes have come through.
type sitemapText struct {
	io.Reader
	read int
}

func (t *sitemapText) Read(p []byte) (int, error) {
	n, err := t.Reader.Read(p)
	if t.read += n; t.read > maxSitemapBytes {
		return 0, errSitemapSize
	}
	return n, err
}

// declaredCharset decodes what an XML declaration names. UTF-16 has been decoded before that could be read.
func declaredCharset(label string, text io.Reader) (io.Reader, error) {
	if strings.HasPrefix(strings.ToLower(label), "utf") {
		return text, nil
	}
	charset, err := htmlindex.Get(label)
	if err != nil {
		return nil, errors.New("unknown; save the file as UTF-8")
	}
	return charset.NewDecoder().Reader(text), nil
}

// sitemapReader follows the elements of a sitemap, or of several that have been joined.
type sitemapReader struct {
	list    *URLList
	decoder *xml.Decoder
	open    []xml.Name
	loc     []byte
	roots   int
	bad     rejects
}

func (l *URLList) readSitemap(f file, source Source) error {
	r := &sitemapReader{list: l, decoder: xml.NewDecoder(&sitemapText{Reader: f.text})}
	r.decoder.CharsetReader = declaredCharset
	err := r.read()
	if syntax, is := errors.AsType[*xml.SyntaxError](err); is {
		hint := ""
		if strings.Contains(syntax.Msg, "entity") {
			hint = "; write & as &amp;"
		}
		return fmt.Errorf("%s:%d: invalid XML: %.100q%s", f.name, syntax.Line, syntax.Msg, hint)
	}
	if err == nil && r.roots == 0 {
		err = errNotASitemap
	}
	if err != nil {
		return fmt.Errorf("%s: %w", f.name, err)
	}
	r.bad.report(source, f.name, "line")
	return nil
}

var errNotASitemap = errors.New("not a sitemap, which is a urlset or a sitemapindex")

func (r *sitemapReader) read() error {
	for {
		token, err := r.decoder.Token()
		if errors.Is(err, io.EOF) {
			return nil
		}
		switch token := token.(type) {
		case xml.StartElement:
			err = r.enter(token.Name)
		case xml.CharData:
			if r.inLoc() && len(r.loc) <= 2*maxURLBytes {
				r.loc = append(r.loc, token...)
			}
		case xml.EndElement:
			err = r.leave()
		}
		if err != nil {
			return err
		}
	}
}

func (r *sitemapReader) enter(name xml.Name) error {
	name.Local = strings.ToLower(name.Local)
	switch r.open = append(r.open, name); {
	case len(r.open) > maxSitemapDepth:
		return fmt.Errorf("elements are nested deeper than the limit of %d", maxSitemapDepth)
	case len(r.open) > 1:
	case name.Local != "urlset" && name.Local != "sitemapindex":
		return errNotASitemap
	default:
		r.roots++
	}
	return nil
}

// inLoc is false in the loc of an image or a video, which is deeper or of another namespace.
func (r *sitemapReader) inLoc() bool {
	return len(r.open) == 3 && slices.Contains([]string{"url", "sitemap"}, r.open[1].Local) &&
		r.open[2].Local == "loc" && cmp.Or(r.open[2].Space, r.open[1].Space) == r.open[1].Space
}

func (r *sitemapReader) leave() (err error) {
	if r.inLoc() {
		u := ListedURL{URL: strings.TrimSpace(string(r.loc)), Sitemap: r.open[1].Local == "sitemap"}
		line, _ := r.decoder.InputPos()
		err, r.loc = r.bad.note(line, r.list.Add(u)), r.loc[:0]
	}
	r.open = r.open[:len(r.open)-1]
	return err
}
