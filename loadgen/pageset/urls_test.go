package pageset

import (
	"bytes"
	"compress/gzip"
	"io"
	"net/url"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const (
	twoPages = `<?xml version="1.0" encoding="UTF-8"?>
<urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9" xmlns:image="http://www.google.com/schemas/sitemap-image/1.1">
  <url><loc>
    https://a.test/?x=1&amp;y=2 </loc><image:image><image:loc>https://a.test/no.png</image:loc></image:image></url>
  <url><loc><![CDATA[https://a.test/café]]></loc><lastmod>2026-01-01</lastmod></url>
</urlset>`
	twoPagesURLs = "https://a.test/?x=1&y=2 https://a.test/caf%C3%A9"
	onePage      = `{"page":"https://a.test/","objects":[{"url":"https://a.test/","size":1},{"url":"https://a.test/a.js","size":1}]}`
)

func gzipOf(text io.Reader) string {
	var b bytes.Buffer
	w, _ := gzip.NewWriterLevel(&b, gzip.BestSpeed)
	_, _ = io.Copy(w, text)
	w.Close()
	return b.String()
}

func loadURLs(text string, objects bool, hosts ...string) (urls, notes string, err error) {
	var list URLList
	err = list.Load(Source{Paths: []string{"-"}, Stdin: strings.NewReader(text), Hosts: hosts, Note: func(n string) { notes += n + "\n" }}, objects)
	var all []string
	for _, u := range list.URLs {
		if u.Sitemap {
			u.URL = "sitemap:" + u.URL
		}
		all = append(all, u.URL)
	}
	return strings.Join(all, " "), notes, err
}

func TestURLListReadsEachFormat(t *testing.T) {
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.Replace(twoPages, "UTF-8", "UTF-16", 1))
	logged := func(path string) string {
		return `192.0.2.1 - - [10/Oct/2025:13:55:36 +0000] "GET ` + path + ` HTTP/1.1" 200 5` + "\n"
	}
	for name, c := range map[string]struct {
		text, want, note string
		objects          bool
		hosts            []string
	}{
		"list": {text: "\ufeff# shop\r\nHTTP://user:pw@A.test:80/x,y#top\r\n\r\n\"https://a.test/a b\"\r\nhttp://a.test/x,y # again\r\n",
			want: "http://a.test/x,y https://a.test/a%20b"},
		"bad line":   {text: "https://a.test/\nftp://a.test/\n", want: "https://a.test/", note: "skipped 1 of 2 entries; the first, at line 2, is not an http"},
		"no scheme":  {text: "www.a.test/x\n/y\n", hosts: []string{"b.test"}, want: "https://www.a.test/x https://b.test/y", note: "took https"},
		"table":      {text: "Top pages of May\nViews;URL\n1,5;\"https://a.test/a;b\"\n;;\n", want: "https://a.test/a;b"},
		"error cell": {text: "Views,URL\n#N/A,https://a.test/\n# note\n", want: "https://a.test/"},
		"decomposed": {text: "https://a.test/e\u0301", want: "https://a.test/e%CC%81", note: "an accent stands apart"},
		"one column": {text: "url\nhttps://a.test/a,b\n", want: "https://a.test/a,b"},
		"sitemap":    {text: twoPages, want: twoPagesURLs},
		"gzip":       {text: gzipOf(strings.NewReader(twoPages)), want: twoPagesURLs},
		"UTF-16":     {text: utf16, want: twoPagesURLs},
		"Latin-1":    {text: strings.NewReplacer("UTF-8", "ISO-8859-1", "é", "\xe9").Replace(twoPages), want: twoPagesURLs},
		"index":      {text: "<sitemapindex><sitemap><loc>https://a.test/1.xml.gz</loc></sitemap></sitemapindex>", want: "sitemap:https://a.test/1.xml.gz"},
		"pages":      {text: onePage, want: "https://a.test/"},
		"objects":    {text: onePage, objects: true, want: "https://a.test/ https://a.test/a.js"},
		"log":        {text: logged("/rare") + logged("/often") + logged("/often"), hosts: []string{"a.test"}, want: "https://a.test/often https://a.test/rare", note: "took https"},
		"HAR": {text: `{"log":{"entries":[{"request":{"method":"GET","url":"https://a.test/"},"response":{"status":200}},
{"request":{"method":"POST","url":"https://a.test/buy"},"response":{"status":200}}]}}`, objects: true, want: "https://a.test/", note: "left out 1 of 2 captured"},
		"own log": {text: `{"time":"2026-01-02T03:04:05Z","method":"GET","scheme":"http","host":"a.test","path":"/x","status":200,"bytes":1,"outcome":"hit"}
{"time":"2026-01-02T03:04:05Z","method":"POST","scheme":"http","host":"a.test","path":"/buy","status":200,"bytes":1,"outcome":"bypass"}`, want: "http://a.test/x"},
	} {
		if got, notes, err := loadURLs(c.text, c.objects, c.hosts...); err != nil || got != c.want || !strings.Contains(notes, c.note) {
			t.Errorf("%s: got %q, %v, with the notes %q; want %q", name, got, err, notes, c.want)
		}
	}
}

func TestURLListNamesWhatIsWrong(t *testing.T) {
	for text, want := range map[string]string{
		"":                                "empty",
		"// note\n" + onePage:             "JSON begins at line 2",
		"/a\n":                            "--host",
		"https://a.test/ https://b.test/": "several URLs",
		"https://a.test/caf\xe9":          "not UTF-8",
		"<html><body>":                    "not a sitemap",
		"<urlset></urlset>":               "no URLs",
		twoPages[:len(twoPages)-20]:       "invalid XML",
		"<urlset><url><loc>https://a.test/?a&b</loc></url></urlset>":        "&amp;",
		"<urlset>" + strings.Repeat("<a>", 99):                              "nested deeper",
		`192.0.2.1 - - [10/Oct/2025:13:55:36 +0000] "GET / HTTP/1.1" 200 5`: "--host",
	} {
		if _, _, err := loadURLs(text, false); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", text, err, want)
		}
	}
}

func TestSitemapIsBoundedAfterDecompression(t *testing.T) {
	// Members of a gzip file add up.
	bomb := gzipOf(strings.NewReader("# " + strings.Repeat("x", 1<<19) + "\n"))
	err := new(URLList).AddSitemap(strings.NewReader(strings.Repeat(bomb, 130)), "bomb", nil)
	if err == nil || !strings.Contains(err.Error(), "limit of 64 MiB") {
		t.Errorf("got %v, want the limit", err)
	}
}

func FuzzURLList(f *testing.F) {
	for _, seed := range []string{twoPages, onePage, "url,n\n\"https://a.test/\",1\n", "/a\n//b.test/\n<http://c.test>\nd.test/é\n"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var list URLList
		_ = list.Load(Source{Paths: []string{"-"}, Stdin: strings.NewReader(text), Hosts: []string{"a.test"}}, true)
		_ = list.AddSitemap(strings.NewReader(text), "child", nil)
		for i, listed := range list.URLs {
			u, err := url.Parse(listed.URL)
			twice := slices.ContainsFunc(list.URLs[:i], func(other ListedURL) bool { return other.URL == listed.URL })
			if twice || !isPrintableASCII(listed.URL) || !strings.HasPrefix(listed.URL, "http") || err == nil && (u.User != nil || u.Fragment != "") {
				t.Fatalf("listed %q", listed.URL)
			}
		}
	})
}
