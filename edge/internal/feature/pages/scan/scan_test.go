package scan

import (
	"io"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/net/http/httpguts"
)

var scans = map[string]func(*Scanner, string){
	"html": func(s *Scanner, text string) { s.HTML(strings.NewReader(text)) },
	"css":  func(s *Scanner, text string) { s.CSS(strings.NewReader(text)) },
	"link": (*Scanner).Link,
}

func newScanner() *Scanner { return New(&url.URL{Scheme: "https", Host: "a.test", Path: "/d/page"}) }

// A critical reference is wanted as its Link field value, and any other as its URL.
var cases = []struct {
	syntax, text string
	want         []string
}{
	{"html", "\ufeff<!DOCTYPE html>\r\n<LINK REL='StyleSheet' HREF=' a.css?x=1&amp;y=2#top '>", []string{"<//a.test/d/a.css?x=1&y=2>; rel=preload; as=style"}},
	{"html", `<link rel=stylesheet media=print href=/p><link rel="alternate stylesheet" href=/q><link rel=canonical href=/r>`, []string{"https://a.test/p", "https://a.test/q"}},
	{"html", `<script src=//B.test/a crossorigin></script><script async src=/b></script>`, []string{"<//b.test/a>; rel=preload; as=script; crossorigin", "https://a.test/b"}},
	{"html", `<script type=module src=/m></script><script nomodule src=/n></script><script type=text/plain src=/o></script>`, []string{"<//a.test/m>; rel=modulepreload"}},
	{"html", `<link rel=modulepreload href=/l><script type=ImportMap>{}</script><script type=module src=/m></script><script src=/c></script>`, []string{"https://a.test/l", "https://a.test/m", "<//a.test/c>; rel=preload; as=script"}},
	{"html", `<script>map.type = "importmap"</script><script type=module src=/m></script>`, []string{"https://a.test/m"}},
	{"html", `<link rel=modulepreload href=/m><script type=module src=/m integrity=sha256-x></script>`, []string{"https://a.test/m"}},
	{"html", `<base href="http://c.test/x/"><base href=/y/><script src=a></script>`, []string{"<http://c.test/x/a>; rel=preload; as=script"}},
	{"html", `<!-- <img src=/a> --><template><img src=/b></template><noscript><img src=/c></noscript><script>"<img src=/d>"</script><img src=/e>`, []string{"https://a.test/e"}},
	{"html", `<img src=/a loading=lazy><img src=/b srcset="/c 2x"><img src="data:image/gif;base64,AA"><img src="javascript:x"><img src=//u:p@a.test/><img>`, nil},
	{"html", `<script src="/a?>; rel=x"></script><script src="/a?b&#10;c"></script><script src="/\evil.test"></script>`, nil},
	{"html", `<img src=/a><link rel=preload as=image href=/a><img src=/a>`, []string{"<//a.test/a>; rel=preload; as=image"}},
	{"html", `<picture><source srcset=/a.avif><img src=/a.jpg></picture><img src=/b>`, []string{"https://a.test/b"}},
	{"html", `<style>@import "i.css";</style><script src=/cut`, []string{"<//a.test/d/i.css>; rel=preload; as=style"}},
	{"css", `/* url(no) */ a { content: "url(no)"; background: URL( 'a.png' ), url(b.png) } b { x: url(cut`, []string{"https://a.test/d/a.png", "https://a.test/d/b.png"}},
	{"css", `@import url(a.css); @import "b.css" print;`, []string{"<//a.test/d/a.css>; rel=preload; as=style", "https://a.test/d/b.css"}},
	{"css", `@font-face { src: url(f.eot); src: url(f.woff) format("woff"), url(f) format("woff2"), url(f.ttf) }`, []string{"<//a.test/d/f>; rel=preload; as=font; crossorigin"}},
	{"css", `@font-face { src: url(f.eot), url(f.ttf) } @font-face { src: url(c.woff2); unicode-range: U+0400-045F }`, []string{"https://a.test/d/f.ttf", "https://a.test/d/c.woff2"}},
	{"css", `@font-face { unicode-range: U+131, U+00??; src: url(l.woff2) }`, []string{"<//a.test/d/l.woff2>; rel=preload; as=font; crossorigin"}},
	{"link", `</a,b>; title="x, \"y\"; z"; REL="preload"; as=style, <c>;rel=preload;as=font;crossorigin`, []string{"<//a.test/a,b>; rel=preload; as=style", "<//a.test/d/c>; rel=preload; as=font; crossorigin"}},
	{"link", `</a>; rel=next, </b>; rel=preload; as=style; anchor="/x", </c>; rel=preload; as=fetch, junk, </d>; rel=stylesheet`, []string{"https://a.test/c"}},
}

func TestReferences(t *testing.T) {
	for _, c := range cases {
		s := newScanner()
		scans[c.syntax](s, c.text)
		var got []string
		for _, ref := range s.Refs() {
			if got = append(got, ref.URL); ref.Critical {
				got[len(got)-1] = ref.Preload()
			}
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s %q:\n got %q\nwant %q", c.syntax, c.text, got, c.want)
		}
	}
}

// endless repeats a text for ever, with a new number in place of each #.
type endless struct {
	text string
	read int
}

func (e *endless) Read(p []byte) (int, error) {
	n := copy(p, strings.ReplaceAll(e.text, "#", strconv.Itoa(e.read)))
	e.read += n
	return n, nil
}

func TestEndlessBodyEndsTheScan(t *testing.T) {
	for text, scan := range map[string]func(*Scanner, io.Reader){
		"<img src=/#>": (*Scanner).HTML, "<!-- never closed": (*Scanner).HTML, "url(/#) ": (*Scanner).CSS, "@font-face { ": (*Scanner).CSS,
	} {
		s, body := newScanner(), &endless{text: text}
		if scan(s, body); body.read > MaxBytes || len(s.Refs()) > MaxRefs {
			t.Errorf("%q: read %d bytes and kept %d references", text, body.read, len(s.Refs()))
		}
	}
}

// fuzz checks that whatever is found makes one well-formed link, which names the same URL.
func fuzz(f *testing.F, syntax string) {
	for _, c := range cases {
		if c.syntax == syntax {
			f.Add(c.text)
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		s := newScanner()
		scans[syntax](s, text)
		for _, ref := range s.Refs() {
			link, again := ref.Preload(), newScanner()
			again.Link(link)
			if refs := again.Refs(); !httpguts.ValidHeaderFieldValue(link) || len(refs) != 1 || refs[0].URL != ref.URL {
				t.Errorf("%q makes the link %q, which reads as %v", ref.URL, link, refs)
			}
		}
	})
}

func FuzzHTML(f *testing.F) { fuzz(f, "html") }
func FuzzCSS(f *testing.F)  { fuzz(f, "css") }
func FuzzLink(f *testing.F) { fuzz(f, "link") }
