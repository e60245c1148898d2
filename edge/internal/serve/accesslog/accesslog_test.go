package accesslog

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/prometheus/client_golang/prometheus/testutil"
)

var quiet = slog.New(slog.DiscardHandler)

var sample = Line{
	Began: time.Date(2026, 1, 2, 3, 4, 5, 6e6, time.UTC), Took: 1250 * time.Microsecond, Client: "192.0.2.7",
	Method: "GET", Scheme: "https", Host: "www.example.com", Path: "/app.js?v=2", Protocol: "HTTP/2.0", Status: 200, Bytes: 1024,
	Outcome: "hit", Type: "text/javascript", Dest: "script", Referer: "https://www.example.com/", Agent: `A "browser"`,
}

const sampleText = `{"time":"2026-01-02T03:04:05.006Z","client":"192.0.2.7","method":"GET","scheme":"https","host":"www.example.com",` +
	`"path":"/app.js?v=2","protocol":"HTTP/2.0","status":200,"bytes":1024,"ms":1.25,"outcome":"hit","content_type":"text/javascript",` +
	`"dest":"script","referer":"https://www.example.com/","user_agent":"A \"browser\""}` + "\n"

func TestRotationLosesNoLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "access.log")
		l, err := Open(path, quiet, nil)
		if err != nil {
			t.Fatal(err)
		}
		l.Write(&sample)
		tick()
		if err := os.Rename(path, path+".1"); err != nil {
			t.Fatal(err)
		}
		l.Reopen()
		l.Write(&sample)
		l.Close()
		for _, name := range []string{path + ".1", path} {
			if got, err := os.ReadFile(name); string(got) != sampleText {
				t.Errorf("%s holds %s, %v", name, got, err)
			}
		}
	})
}

func tick() {
	time.Sleep(flushInterval)
	synctest.Wait()
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(b []byte) (int, error) { return f(b) }

func startOn(write writerFunc) *Log {
	l, _ := start(func() (io.WriteCloser, error) { return keptOpen{write}, nil }, quiet, nil)
	return l
}

func TestStuckFileDropsLinesAndHoldsNobodyUp(t *testing.T) {
	unstuck, written := make(chan struct{}), 0
	l := startOn(func(b []byte) (int, error) {
		<-unstuck
		written += bytes.Count(b, []byte("\n"))
		return len(b), nil
	})
	const lines = 10_000
	for range lines {
		l.Write(&sample)
	}
	close(unstuck)
	l.Close()
	if dropped := int(testutil.ToFloat64(l.dropped)); written+dropped != lines || written*len(sampleText) > 2*maxBatch {
		t.Errorf("%d written and %d dropped of %d", written, dropped, lines)
	}
}

func TestFullDiskSpoilsOneLineOnly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var file strings.Builder
		l := startOn(func(b []byte) (int, error) {
			if file.Len() == 0 {
				file.Write(b[:5])
				return 5, errors.New("no space left")
			}
			return file.Write(b)
		})
		l.Write(&sample)
		tick()
		l.Write(&sample)
		l.Close()
		if file.String() != sampleText[:5]+"\n"+sampleText || testutil.ToFloat64(l.dropped) != 1 {
			t.Errorf("the file holds %q", file.String())
		}
	})
}

func TestFormattingDoesNotAllocate(t *testing.T) {
	l := &Log{pending: make([]byte, 0, maxBatch)}
	if n := testing.AllocsPerRun(20, func() { l.Write(&sample) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzTextStaysText(f *testing.F) {
	f.Add("/a\"\n{\"status\":1}\x1b[2J\u009b\\é")
	f.Add("/caf\xe9")
	f.Fuzz(func(t *testing.T, path string) {
		text := string((&Line{Path: path}).AppendTo(nil))
		var back struct{ Path string }
		if err := json.Unmarshal([]byte(text), &back); err != nil || !utf8.ValidString(text) || strings.ContainsFunc(text[:len(text)-1], unicode.IsControl) {
			t.Fatalf("%q: %v", text, err)
		}
		if utf8.ValidString(path) && len(path) <= maxField && back.Path != path {
			t.Errorf("read back as %q", back.Path)
		}
	})
}

func BenchmarkWrite(b *testing.B) {
	l := startOn(io.Discard.Write)
	defer l.Close()
	for b.Loop() {
		l.Write(&sample)
	}
}
