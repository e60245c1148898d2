package pageset

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

func fromText(text string, notes *[]string) Source {
	return Source{Paths: []string{"-"}, Stdin: strings.NewReader(text), Note: func(note string) { *notes = append(*notes, note) }}
}

// outline has a line for each page: its name, then its objects' names, sizes and types.
func outline(set *Set) string {
	var out strings.Builder
	for _, page := range set.Pages {
		out.WriteString("\n" + page.Name + ":")
		for _, index := range page.Objects {
			o := set.Objects[index]
			fmt.Fprintf(&out, " %s=%d,%s", o.Name, o.Size, o.Type)
			if o.MS > 0 {
				fmt.Fprintf(&out, ",%vms", o.MS)
			}
			if o.Uncacheable {
				out.WriteString(",uncacheable")
			}
		}
	}
	return out.String()
}

const (
	commonLog = `192.0.2.1 - - [01/Mar/2025:10:00:00 +0000] "GET /a.html HTTP/1.0" 200 10
192.0.2.2 - - [01/Mar/2025:10:00:00 +0000] "GET /b/" 200 20
192.0.2.1 - - [01/Mar/2025:10:00:05 +0000] "GET /a.gif HTTP/1.0" 200 30
192.0.2.2 - - [01/Mar/2025:10:09:00 +0000] "GET /late.gif HTTP/1.0" 200 40
`
	squidLog = `1740823201.500   1400 192.0.2.1 TCP_MISS/200 900 GET http://a.test/ - HIER_DIRECT/203.0.113.1 text/html
1740823200.900      2 192.0.2.1 TCP_MEM_HIT/200 70 GET http://b.test/pixel - HIER_NONE/- image/gif
1740823202.000     10 192.0.2.1 TCP_TUNNEL/200 39 CONNECT c.test:443 - HIER_DIRECT/203.0.113.1 -
`
	vhostLog = `a.test:443 192.0.2.1 - - [01/Mar/2025:10:00:00 +0000] "GET / HTTP/1.1" 200 10 "-" "Browser"
b.test:80 192.0.2.1 - - [01/Mar/2025:10:00:01 +0000] "GET /x.js HTTP/1.1" 200 20 "https://a.test/" "Browser"
`
	coveyLog = `{"time":"2025-03-01T10:00:00.1Z","client":"192.0.2.1","method":"GET","host":"a.test","path":"/v1.x","status":200,"bytes":10,"dest":"document","outcome":"miss","ms":7.5}
{"time":"2025-03-01T10:00:00.2Z","client":"192.0.2.1","method":"GET","host":"a.test","path":"/api?id=1","status":200,"bytes":20,"referer":"https://a.test/v1.x","content_type":"application/json","outcome":"hit","ms":0.1}
`
	lighthouseOutline = `
news.test/: news.test/=3000,document,50.5ms news.test/main=800,style,20ms`
)

func TestImportReadsEveryFormatHoweverSaved(t *testing.T) {
	lighthouse := fixture(t, "lighthouse.json")
	for format, c := range map[string]struct{ text, want string }{
		"HAR": {fixture(t, "shop.har"), `
shop.test/: shop.test/=900,document,40ms,uncacheable cdn.test/app=2000,script,12ms cdn.test/logo.png=640,image
shop.test/cart: shop.test/cart=500,document,30ms cdn.test/logo.png=640,image`},
		"Lighthouse":          {lighthouse, lighthouseOutline},
		"Lighthouse in array": {"[" + lighthouse + "," + lighthouse + "]", lighthouseOutline},
		"PageSpeed":           {`{"lighthouseResult":` + lighthouse + "}" + lighthouse, lighthouseOutline},
		"combined": {fixture(t, "combined.log"), `
www.blog.test/: www.blog.test/=2000,document www.blog.test/site.css=300,style www.blog.test/caf%C3%A9.png=70,image
www.blog.test/about: www.blog.test/about=1000,document www.blog.test/site.css=300,style www.blog.test/back.png=50,image
www.blog.test/book.pdf: www.blog.test/book.pdf=9000,other`},
		"common": {commonLog, `
site.test/a.html: site.test/a.html=10,document site.test/a.gif=30,image
site.test/b/: site.test/b/=20,document
site.test/late.gif: site.test/late.gif=40,image`},
		"Squid":         {squidLog, "\na.test/: a.test/=900,document,1400ms b.test/pixel=70,image"},
		"virtual hosts": {vhostLog, "\na.test/: a.test/=10,document b.test/x.js=20,script"},
		"Covey":         {coveyLog, "\na.test/v1.x: a.test/v1.x=10,document,7.5ms a.test/api?id=1=20,other"},
		"page set":      {`{"objects":[{"url":"http://a.test/x y"}],"page":"http://bücher.test"}` + "\n", "\nxn--bcher-kva.test/: a.test/x%20y=0,"},
	} {
		for form, text := range savedForms(c.text) {
			set, err := Import(fromText(text, new([]string)))
			if err != nil {
				t.Errorf("%s, %s: %v", format, form, err)
			} else if got := outline(set); got != c.want {
				t.Errorf("%s, %s: got%s\nwant%s", format, form, got, c.want)
			}
		}
	}
}

func TestImportDropsCredentials(t *testing.T) {
	set, err := Import(Source{Paths: []string{"testdata/shop.har"}})
	if err != nil {
		t.Fatal(err)
	}
	if text := written(t, set); strings.Contains(text, "secret") || strings.Contains(text, "token") {
		t.Errorf("kept a password or fragment:\n%s", text)
	}
}

func TestLogIsInTimeOrderWithViews(t *testing.T) {
	log, err := LoadLog(Source{Paths: []string{"testdata/combined.log"}, Hosts: []string{"https://b.test/", "blog.test", "www.blog.test"}})
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, r := range log.Requests {
		got = append(got, fmt.Sprintf("%v %s page %d view %d", r.Time, log.Set.Objects[r.Object].Name, r.Page, r.View))
	}
	want := []string{
		"0s b.test/about page 1 view 0", "1s b.test/site.css page 1 view 0", "2s b.test/back.png page 1 view 0",
		"2s b.test/ page 0 view 1", "3s b.test/site.css page 0 view 1", "3s b.test/caf%C3%A9.png page 0 view 1",
		"9s b.test/book.pdf page -1 view 2", fmt.Sprint(5*time.Minute, " b.test/ page 0 view 3"),
	}
	if !slices.Equal(got, want) || log.Views != 4 {
		t.Errorf("%d views:\n%s", log.Views, strings.Join(got, "\n"))
	}
}

func TestBadLogLinesAreCountedAndTheFirstShown(t *testing.T) {
	var notes []string
	set, err := Import(fromText("\x1b[31moops\n"+commonLog+commonLog[:60], &notes))
	if err != nil || len(set.Pages) != 3 {
		t.Fatalf("got %v, %v", set, err)
	}
	if want := `standard input: skipped 2 bad of 6 lines; the first, line 1 is "\x1b[31moops"`; !strings.HasPrefix(notes[0], want) {
		t.Errorf("noted %q", notes)
	}
}

func TestAnEmptyLogAmongOthersIsSkipped(t *testing.T) {
	var notes []string
	source := fromText("", &notes)
	source.Paths = append(source.Paths, "testdata/combined.log")
	if log, err := LoadLog(source); err != nil || log.Views != 4 || notes[0] != "skipped standard input: empty" {
		t.Errorf("got %v, with notes %q", err, notes)
	}
}

// endless repeats its text for ever.
type endless string

func (e endless) Read(p []byte) (int, error) { return copy(p, strings.Repeat(string(e), 100)), nil }

func TestImportErrorsNameTheCause(t *testing.T) {
	har := fixture(t, "shop.har")
	for want, stdin := range map[string]io.Reader{
		": empty":              strings.NewReader(" \n"),
		":3: invalid JSON":     strings.NewReader(strings.Replace(har, `"1.2"`, "1.2.3", 1)),
		"ends too early":       strings.NewReader(har[:900]),
		"want an array":        strings.NewReader(`{"log":{"entries":7}}`),
		"neither a HAR":        strings.NewReader(`{"name":"package"}`),
		"no successful GET":    strings.NewReader(`{"log":{"entries":[]}}`),
		"network-requests":     strings.NewReader(`{"lighthouseVersion":"12","audits":{}}`),
		"damaged gzip":         strings.NewReader(gzipped(commonLog)[:60]),
		`line 1 is "prose"`:    endless("prose\n"),
		"the limit of 1.0 MiB": endless("no line end "),
	} {
		if _, err := Import(Source{Paths: []string{"-"}, Stdin: stdin}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestOversizedFilesAreRefusedUnread(t *testing.T) {
	for want, size := range map[string]int64{"limit of 512 MiB": maxCaptureBytes + 1, "limit of 8.0 GiB": 9 << 30} {
		path := filepath.Join(t.TempDir(), "huge.har")
		if err := os.WriteFile(path, []byte(`{"log":{`), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := os.Truncate(path, size); err != nil { // Sparse, so it takes no room.
			t.Skip(err)
		}
		if _, err := Import(Source{Paths: []string{path}}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestFolderSkipsWhatItCannotRead(t *testing.T) {
	folder := t.TempDir()
	for name, text := range map[string]string{
		"a/shop.har.gz": gzipped(fixture(t, "shop.har")), "b.json": fixture(t, "lighthouse.json"),
		"cut.har": `{"log":{`, "README": "my captures", ".hidden/x.log": commonLog,
	} {
		path := filepath.Join(folder, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	var notes []string
	source := fromText("", &notes)
	source.Paths = []string{folder}
	set, err := Import(source)
	if err != nil {
		t.Fatal(err)
	}
	if len(set.Pages) != 3 || set.Pages[2].Name != "news.test/" || set.Pages[2].Rank != 3 {
		t.Errorf("got%s", outline(set))
	}
	if all := strings.Join(notes, "\n"); strings.Count(all, "skipped") != 2 || !strings.Contains(all, "cut.har") {
		t.Errorf("noted %q", notes)
	}
}

// Whatever imports must be a page set that reads back the same.
func FuzzImport(f *testing.F) {
	for _, name := range []string{"shop.har", "lighthouse.json", "combined.log", "v1.jsonl"} {
		f.Add(fixture(f, name))
	}
	for _, text := range []string{commonLog, squidLog, vhostLog, coveyLog, strings.ReplaceAll(vhostLog, "x.js", `caf\xE9.js`)} {
		f.Add(text)
	}
	for _, format := range logFormats {
		f.Add(format[1])
	}
	f.Fuzz(func(t *testing.T, text string) {
		set, err := Import(Source{Paths: []string{"-"}, Stdin: strings.NewReader(text)})
		if err != nil {
			return
		}
		again, err := Read(strings.NewReader(written(t, set)), "written")
		if err != nil {
			t.Fatal(err)
		}
		if outline(again) != outline(set) {
			t.Errorf("imported%s\nread back%s", outline(set), outline(again))
		}
	})
}

func jsonLogLine(target string) string {
	return `{"time":"2025-03-01T10:00:00Z","method":" GET ","uri":"` + target + `","status":200.0,"size":10.0}` + "\n"
}

func TestURLsThatAreNotUTF8StayApart(t *testing.T) {
	entry := func(target string) string {
		return `{"request":{"method":" GET ","url":"https://site.test` + target + `"},"response":{"status":200,"bodySize":10}}`
	}
	item := func(target string) string { return `{"url":"https://site.test` + target + `","statusCode":200}` }
	for name, text := range map[string]string{
		"log":        jsonLogLine("/\xe9") + jsonLogLine("/\xe8"),
		"HAR":        `{"log":{"entries":[` + entry("/\xe9") + "," + entry("/\xe8") + `]}}`,
		"Lighthouse": `{"audits":{"network-requests":{"details":{"items":[` + item("/\xe9") + "," + item("/\xe8") + `]}}}}`,
	} {
		var notes []string
		set, err := Import(fromText(text, &notes))
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		_, first := set.Find("site.test/%E9")
		_, second := set.Find("site.test/%E8")
		if !first || !second || !strings.Contains(strings.Join(notes, "\n"), "not UTF-8") {
			t.Errorf("%s: got %s, with the notes %q", name, outline(set), notes)
		}
	}
}

func TestLogValuesMayBePaddedOrEndInPointZero(t *testing.T) {
	set, err := Import(fromText(jsonLogLine(" /a "), new([]string)))
	if err != nil || outline(set) != "\nsite.test/a: site.test/a=10,document" {
		t.Errorf("got %v, %v", set, err)
	}
}

func TestALogInAnArrayIsToldHowToSplit(t *testing.T) {
	for _, line := range []string{jsonLogLine("/"), `{"log":"a line"}`} {
		if _, err := Import(fromText("["+line+"]", new([]string))); err == nil || !strings.Contains(err.Error(), "splits an array") {
			t.Errorf("%s: got %v", line, err)
		}
	}
}
