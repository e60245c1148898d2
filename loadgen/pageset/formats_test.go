package pageset

import (
	"bytes"
	"encoding/base64"
	"io"
	"strconv"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

const oneRequest = `a.test 192.0.2.1, 192.0.2.9 - - [01/Mar/2025:10:00:00 +0000] "GET /p?q=1 HTTP/1.1" 200 77 "-" "Browser"` + "\n"

// logFormats each have one request, for a.test/p?q=1, of 77 bytes.
var logFormats = [][2]string{
	{"combined", oneRequest},
	{"combined", "2025-03-01T10:00:00.1Z stdout F " + oneRequest},
	{"wrapped combined", `{"log":` + strconv.Quote(oneRequest) + `,"stream":"stdout","time":"2025-03-01T10:00:00Z"}`},
	{"JSON", `{"time":"2025-03-01T10:00:00+00:00","method":"GET","host":"a.test","uri":"/p","args":"q=1","status":200,"bytes":77}`},
	{"nginx JSON", `{"time_local":"01/Mar/2025:10:00:00 +0000","http_host":"a.test","request":"GET /p?q=1 HTTP/1.1","uri":"/index.php","status":"200","bytes_sent":"300","body_bytes_sent":"77"}`},
	{"Caddy JSON", `{"ts":1740823200.5,"msg":"handled request","request":{"method":"GET","host":"a.test","uri":"/p?q=1","headers":{"Accept":["*/*"]}},"bytes_read":0,"size":77,"status":200}`},
	{"Traefik JSON", `{"DownstreamContentSize":77,"DownstreamStatus":200,"RequestHost":"a.test","RequestMethod":"GET","RequestPath":"/p?q=1","StartUTC":"2025-03-01T10:00:00.1Z"}`},
	{"Cloudflare JSON", `{"ClientRequestHost":"a.test","ClientRequestMethod":"GET","ClientRequestURI":"/p?q=1","EdgeResponseBytes":77,"EdgeResponseStatus":200,"EdgeStartTimestamp":1740823200000000000}`},
	{"Fastly JSON", `<134>cache-1 logs[1]: {"timestamp":"2025-03-01T10:00:00+0000","host":"a.test","url":"/p?q=1","request_method":"GET","response_status":200,"response_body_size":77}`},
	{"Envoy", `[2025-03-01T10:00:00.000Z] "GET /p?q=1 HTTP/2" 200 - 3 77 5 4 "192.0.2.1" "Browser" "id" "a.test" "192.0.2.8:80"`},
	{"Envoy", `[2025-03-01T10:00:00.000Z] "GET /p?q=1 HTTP/2" 200 - via_upstream - "-" 3 77 5 4 "-" "Browser" "id" "a.test" "192.0.2.8:80" outbound`},
	{"HAProxy", `Mar  1 10:00:00 lb haproxy[7]: 192.0.2.1:5000 [01/Mar/2025:10:00:00.655] in~ app/s1 1/0/3/6/10 200 77 - - ---- 1/1/1/1/0 0/0 "GET https://a.test/p?q=1 HTTP/2.0"`},
	{"ALB", `h2 2025-03-01T10:00:00.186641Z app/lb/1 192.0.2.1:2817 192.0.2.8:80 0.001 0.048 0.000 200 200 34 77 "GET https://a.test:443/p?q=1 HTTP/2.0" "Browser" - -`},
	{"W3C", "#Version: 1.0\n#Fields: date time sc-bytes cs-method cs(Host) cs-uri-stem sc-status cs-uri-query x-host-header\n2025-03-01\t10:00:00\t77\tGET\td1.cdn.test\t/p\t200\tq=1\ta.test\n"},
}

const oneObject = "\na.test/p?q=1: a.test/p?q=1=77,document"

func expectOneObject(t *testing.T, text string, fields map[string]string, note string) {
	t.Helper()
	var notes []string
	source := fromText(text, &notes)
	source.Fields = fields
	if set, err := Import(source); err != nil {
		t.Errorf("%.200q: %v", text, err)
	} else if outline(set) != oneObject || !strings.Contains(strings.Join(notes, "\n"), note) {
		t.Errorf("%.200q: got%s\nwith notes %q, want %q", text, outline(set), notes, note)
	}
}

func TestLogFormatsAreReadAndNamed(t *testing.T) {
	for _, format := range logFormats {
		for _, text := range savedForms(format[1]) {
			expectOneObject(t, text, nil, ": "+format[0]+" format; lines read: 1, skipped: 0")
		}
	}
}

func TestMissingFieldsAreNamedNotGuessed(t *testing.T) {
	const line = `{"time":1740823200,"status":200,"req":{"target":"https://a.test/p?q=1"},"sent":77}`
	for want, fields := range map[string]map[string]string{
		"no url": nil, "no size": {"url": "req.target"}, `"path" is no field`: {"path": "req.target"},
	} {
		source := fromText(line, new([]string))
		source.Fields = fields
		if _, err := Import(source); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	expectOneObject(t, line, map[string]string{"url": "req.target", "size": "sent"}, "taken as GET")
}

func TestAHugeLogLineIsSkipped(t *testing.T) {
	for _, size := range []int{maxLogLineBytes, 2*maxLogLineBytes - 1, 2*maxLogLineBytes + 9} {
		huge := strings.Repeat("x", size)
		expectOneObject(t, huge+"\r\n"+oneRequest+huge, nil, "skipped 2 bad of 3 lines; the first, line 1 is longer")
	}
}

func TestCompressedLogs(t *testing.T) {
	var asZstd, asXZ bytes.Buffer
	zstdWriter, _ := zstd.NewWriter(&asZstd)
	xzWriter, _ := xz.NewWriter(&asXZ)
	for _, w := range []io.WriteCloser{zstdWriter, xzWriter} {
		if _, err := io.WriteString(w, oneRequest); err != nil || w.Close() != nil {
			t.Fatal("cannot compress:", err)
		}
	}
	// Go has no writer of bzip2.
	asBzip2, _ := base64.StdEncoding.DecodeString("QlpoOTFBWSZTWSFhapsAAC1fgEAQUA/yspLCRAoiAPyAIAB0Ipo8piGg0HqB6mnqaEU/UyaINNAANAJ0gNjjRr7U5Yr4GQIgCbaRhSEuHtcs1xDF7LzkiNNobC14RAgpInaCTwIDVYox1pozweu5fJxZJUWdTjn+LuSKcKEgQsLVNg==")
	for name, data := range map[string]string{"zstd": asZstd.String(), "xz": asXZ.String(), "bzip2": string(asBzip2)} {
		expectOneObject(t, data+data, nil, "lines read: 2")
		if _, err := Import(fromText(data[:len(data)/2], new([]string))); err == nil || !strings.Contains(err.Error(), "damaged "+name) {
			t.Errorf("half of a file in %s: %v", name, err)
		}
	}
}

func TestWhatALogLeavesOpenIsNoted(t *testing.T) {
	line := func(path, referer string) string {
		return `192.0.2.1 - - [01/Mar/2025:10:00:00 +0000] "GET ` + path + ` HTTP/1.1" 200 7 "` + referer + `" "-"` + "\n"
	}
	for want, text := range map[string]string{
		"by timing":     line("/", "-") + line("/a.css", "-"),
		"several sites": line("/a.css", "https://a.test/") + line("/a.css", "https://b.test/"),
	} {
		var notes []string
		if _, err := Import(fromText(text, &notes)); err != nil || !strings.Contains(strings.Join(notes, "\n"), want) {
			t.Errorf("got %v and notes %q, want %s", err, notes, want)
		}
	}
}

func TestACaptureOfEmptyItemsIsRefused(t *testing.T) {
	items := strings.Repeat("{},", 700_000) + "{}"
	for _, text := range []string{`{"log":{"entries":[` + items + `]}}`, `{"log":{"entries":[{"response":{"headers":[` + items + `]}}]}}`, "[" + items + "]"} {
		if _, err := Import(fromText(text, new([]string))); err == nil || !strings.Contains(err.Error(), "than the limit") {
			t.Errorf("%.50s: %v", text, err)
		}
	}
}
