package h2

import (
	"bytes"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// FuzzConn holds the server to this, whatever a client sends: it does not
// panic, answers in well-formed frames, ends, and leaves no goroutine behind.
func FuzzConn(f *testing.F) {
	for _, write := range []func(*frameClient){
		func(c *frameClient) { c.get(1, "/hit/10"); c.get(3, "/hit/90000", "priority", "u=1, i") },
		func(c *frameClient) {
			c.post(1, "trailer", "sum", "expect", "100-continue", "content-length", "2")
			c.must(c.WriteDataPadded(1, false, []byte("ab"), []byte{0}))
			c.headers(1, true, "sum", "1")
		},
		func(c *frameClient) {
			c.must(c.WriteSettings(window(1), http2.Setting{ID: http2.SettingHeaderTableSize, Val: 50}))
			c.must(c.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, EndStream: true}))
			c.must(c.WriteContinuation(1, true, c.encode(line("GET", "/hit/50")...)))
			c.must(c.WritePriorityUpdate(1, "u=2"))
			c.must(c.WriteWindowUpdate(1, 5))
			c.must(c.WriteRSTStream(1, http2.ErrCodeCancel))
			c.must(c.WriteGoAway(0, 0, nil))
		},
	} {
		c := &frameClient{t: f}
		c.Framer, c.encoder = http2.NewFramer(&c.unsent, nil), hpack.NewEncoder(&c.encoded)
		write(c)
		f.Add(c.unsent.Bytes())
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		synctest.Test(t, func(t *testing.T) {
			var panics bytes.Buffer
			cfg := testConfig(echo)
			cfg.Logger = slog.New(slog.NewTextHandler(&panics, nil))
			cfg.HeaderTimeout, cfg.IdleTimeout, cfg.StallTimeout = 4*time.Second, 4*time.Second, 4*time.Second
			c := connectInMemory(t, cfg)
			go func() { _, _ = c.conn.Write(input) }()
			for {
				_, err := c.ReadFrame()
				if err == io.EOF { //nolint:errorlint // a frame cut short is not this
					break
				} else if err != nil {
					t.Fatal(err)
				}
			}
			synctest.Wait()
			if panics.Len() > 0 {
				t.Fatal(&panics)
			}
		})
	})
}

// FuzzEncoder checks the encoder against hpack's decoder. The input is lines
// of "name:value", where an empty line ends a block and resizes the table.
func FuzzEncoder(f *testing.F) {
	f.Add("Content-Type:text/css\nAge:1\nSet-Cookie:a\n\nContent-Type:text/css\nX:"+strings.Repeat("é", 200)+"\n\nX:y\n", uint16(300))
	f.Add("Content-Length:1\nContent-Range:2\nDate:3\nEtag:4\nExpires:5\nLast-Modified:6\nCache-Status:7\n\nA:\nA:\n", uint16(0))
	f.Add(strings.Repeat("A:1\nB:2\nC:3\nD:4\nA:1\n\n", 9), uint16(40))
	f.Fuzz(func(t *testing.T, input string, step uint16) {
		e, decoder := encoder{limit: tableSize}, hpack.NewDecoder(tableSize, nil)
		for i, lines := range strings.Split(input, "\n\n") {
			e.setLimit(uint32(i%4) * uint32(step))
			block := appendStatus(e.beginBlock(nil), http.StatusNotFound)
			want := []field{{":status", "404"}}
			for line := range strings.SplitSeq(lines, "\n") {
				if name, value, _ := strings.Cut(line, ":"); sendable(name, http.StatusOK) {
					block = e.appendField(block, name, value)
					want = append(want, field{strings.ToLower(name), value})
				}
			}
			got, err := decoder.DecodeFull(block)
			if err != nil || !slices.EqualFunc(got, want, func(g hpack.HeaderField, w field) bool { return field{g.Name, g.Value} == w }) {
				t.Fatalf("decoded %v, %v, want %v", got, err, want)
			}
		}
	})
}
