package edge_test

import (
	"bytes"
	"encoding/hex"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/edge/internal/feature/compression"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// A depot is one edge with a disk. After a restart, it streams the first hits of a large body from there.
type depot struct {
	*scenario.Scenario
	t *testing.T
}

// archive is no multiple of the disk's pieces, and is text so that it is worth compressing.
var archive = hex.EncodeToString([]byte(noise(350_003)))

func startDepot(t *testing.T, configure func(*config.Config)) depot {
	t.Parallel()
	return depot{t: t, Scenario: scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.Disks = []config.Device{{Path: t.TempDir(), Size: 256 << 20}}
		if configure != nil {
			configure(cfg)
		}
	}})}
}

// eachDepot runs a test with a depot for each protocol, and for each of the stock server's.
func eachDepot(t *testing.T, configure func(*config.Config), test func(*testing.T, depot)) {
	t.Parallel()
	run := func(name, server string, protocol scenario.Protocol) {
		t.Run(name, func(t *testing.T) {
			d := startDepot(t, func(cfg *config.Config) {
				if server != "" {
					cfg.HTTPServer = server
				}
				if configure != nil {
					configure(cfg)
				}
			})
			d.Client = d.Via(d.Edge(0), protocol)
			test(t, d)
		})
	}
	for _, protocol := range scenario.Protocols {
		run(string(protocol), "", protocol)
	}
	run("h1-stock", "stock", scenario.HTTP1)
	run("h2-stock", "stock", scenario.HTTP2)
}

// restart waits for some entries to be on disk, and brings the edge back with nothing in memory.
func (d depot) restart(entries int) {
	d.t.Helper()
	d.Await("the entries are on disk", func() bool { return d.Metric("covey_disk_entries") >= float64(entries) })
	old := d.Edge(0)
	d.Close()
	if err := d.Cluster.DrainEdge(d.t.Context(), old); err != nil {
		d.t.Fatal(err)
	}
	e, err := d.Cluster.AddEdge(d.t.Context(), func(cfg *config.Config) { cfg.ID = old.ID() })
	if err != nil {
		d.t.Fatal(err)
	}
	d.Await("the edge has caught up", e.Ready)
	d.Client = d.Via(e, d.Protocol)
}

// onDisk returns the file that has some bytes, open for writing, and where they are in it.
func (d depot) onDisk(part string) (*os.File, int64) {
	d.t.Helper()
	paths, _ := filepath.Glob(filepath.Join(d.Edge(0).Config.Disks[0].Path, "cache", "*.log"))
	for _, path := range paths {
		content, _ := os.ReadFile(path)
		if at := bytes.Index(content, []byte(part)); at >= 0 {
			f, err := os.OpenFile(path, os.O_WRONLY, 0)
			if err != nil {
				d.t.Fatal(err)
			}
			d.t.Cleanup(func() { f.Close() })
			return f, int64(at)
		}
	}
	d.t.Fatal("no file has the bytes")
	return nil, 0
}

func (d depot) damage(part string) {
	d.t.Helper()
	f, at := d.onDisk(part)
	if _, err := f.WriteAt([]byte{^part[0]}, at); err != nil {
		d.t.Fatal(err)
	}
}

func expectParts(t *testing.T, r *scenario.Response, wanted ...string) {
	t.Helper()
	_, parameters, _ := mime.ParseMediaType(r.ExpectStatus(206).Header.Get("Content-Type"))
	parts := multipart.NewReader(strings.NewReader(r.Body), parameters["boundary"])
	for _, want := range wanted {
		part, err := parts.NextPart()
		if err != nil {
			t.Fatal(err)
		}
		if got, _ := io.ReadAll(part); string(got) != want {
			t.Errorf("part %s has the wrong bytes", part.Header.Get("Content-Range"))
		}
	}
}

func expectCoded(t *testing.T, r *scenario.Response, coding, want string) {
	t.Helper()
	r.ExpectStatus(200).ExpectHeader("Content-Encoding", coding)
	decoder, err := compression.Decode(strings.NewReader(r.Body), httpcache.ParseCoding(coding))
	if err != nil {
		t.Fatal(err)
	}
	defer decoder.Close()
	if text, err := io.ReadAll(decoder); err != nil || string(text) != want {
		t.Errorf("the body decodes to %d other bytes, and %v", len(text), err)
	}
}

func TestLargeObjectIsSentFromDisk(t *testing.T) {
	eachDepot(t, nil, func(t *testing.T, d depot) {
		d.Origin.Handle("*", file(archive, fresh, tag, plainText))
		paths := []string{"/whole", "/head", "/range", "/ranges", "/unchanged", "/to-code", "/coded"}
		for _, path := range paths {
			d.Get(path).Expect(200, archive)
		}
		expectCoded(t, d.Get("/coded", "Accept-Encoding: gzip"), "gzip", archive)
		d.restart(len(paths) + 1)

		d.Get("/whole").Expect(200, archive).ExpectCache("hit", "detail=disk")
		d.Do(http.MethodHead, "/head", nil).Expect(200, "").ExpectHeader("Content-Length", "700006")
		d.Get("/range", byteRange(65_000, 400_000)).Expect(206, archive[65_000:400_001])
		expectParts(t, d.Get("/ranges", "Range: bytes=131071-270000, 10-19, -5"), archive[131_071:270_001], archive[10:20], archive[len(archive)-5:])
		d.Get("/unchanged", `If-None-Match: "v1"`).Expect(304, "")
		if entries := d.Metric("covey_memory_entries"); entries != 0 {
			t.Errorf("%v entries were lifted into memory, and so not streamed", entries)
		}
		expectCoded(t, d.Get("/to-code", "Accept-Encoding: gzip"), "gzip", archive)
		expectCoded(t, d.Get("/coded", "Accept-Encoding: gzip"), "gzip", archive)
		if made := d.Metric("covey_recodings_total"); made != 1 {
			t.Errorf("%v codings were made, want only the one that was not on disk", made)
		}
		for _, path := range paths {
			d.Origin.ExpectCount(path, 1)
		}
	})
}

func TestDamagedPieceCarriesOnFromTheOrigin(t *testing.T) {
	for name, slice := range map[string]config.Size{"whole": 1 << 20, "sliced": 256 << 10} {
		t.Run(name, func(t *testing.T) {
			eachDepot(t, func(cfg *config.Config) { cfg.SliceSize = slice }, func(_ *testing.T, d depot) {
				const size, flaw = 2500_000, 700_000
				both := noise(2 * size)
				a, b, entries := both[:size], both[size:], 2
				if name == "sliced" {
					entries *= 1 + 10
				}
				d.Origin.Handle("/a", file(a, fresh, tag))
				d.Origin.Handle("/b", file(b, fresh, tag))
				d.Get("/a").Expect(200, a)
				d.Get("/b").Expect(200, b)
				d.restart(entries)
				d.damage(a[flaw:][:32])
				d.damage(b[flaw:][:32])

				d.Get("/a").Expect(200, a).ExpectCache("hit")
				d.Origin.ExpectCount("/a", 2)
				d.Get("/b", byteRange(100_001, 900_000)).Expect(206, b[100_001:900_001]).ExpectCache("hit")
				d.Origin.ExpectCount("/b", 2)
				d.Get("/a").Expect(200, a)
				d.Get("/a").Expect(200, a).ExpectCache("hit")
			})
		})
	}
}

func TestDamagedPieceIsNotMadeUpFromOtherBytes(t *testing.T) {
	d := startDepot(t, nil)
	changed := strings.ToUpper(archive)
	d.Origin.Handle("/a", file(archive, fresh), file(changed, fresh)) // No validator tells them apart.
	d.Get("/a").Expect(200, archive)
	d.restart(1)
	d.damage(archive[400_000:][:32])
	if r := d.Get("/a").ExpectBroken(); !strings.HasPrefix(archive, r.Body) {
		t.Error("the client got bytes of another version")
	}
	d.Get("/a").Expect(200, changed)
}

func TestRevalidationOfAnObjectOnDiskWritesNoBody(t *testing.T) {
	eachDepot(t, nil, func(t *testing.T, d depot) {
		const expired = "Cache-Control: max-age=1, stale-if-error=600"
		d.Origin.Handle("/a", file(archive, expired, "Age: 5", tag), scenario.Respond(304, "", fresh, "Age: 0", tag))
		d.Origin.Handle("/b", file(archive, expired, "Age: 5", tag), scenario.Respond(503, "down"))
		d.Get("/a").Expect(200, archive)
		d.Get("/b").Expect(200, archive)
		d.restart(2)
		d.Get("/b").Expect(200, archive).ExpectCache("detail=stale-if-error")
		d.Get("/a").Expect(200, archive).ExpectCache("fwd-status=304")
		d.Await("the new header is on disk", func() bool { return d.Metric("covey_disk_writes_total") > 0 })
		if written := d.Metric("covey_disk_written_bytes_total"); written > 4<<10 {
			t.Errorf("a 304 wrote %v bytes", written)
		}
		d.restart(2)
		d.Get("/a").Expect(200, archive).ExpectCache("hit")
		d.Origin.ExpectCount("/a", 2)
	})
}

// The body is more than the sockets' buffers take, so the edge has to wait for its client in the midst of sendfile.
func TestSlowReaderOfAFile(t *testing.T) {
	d := startDepot(t, nil)
	body := noise(16 << 20)
	d.Origin.Reply("/a", body, fresh, lengthOf(body))
	d.Get("/a").Expect(200, body)
	d.restart(1)

	slow, leaving, cutOff := d.Go("/a").ExpectNext(body[:1000]), d.Go("/a").ExpectNext(body[:1000]), d.Go("/a").ExpectNext(body[:1000])
	leaving.HangUp()
	var rest strings.Builder
	if _, err := io.CopyBuffer(&rest, slow, make([]byte, 4093)); err != nil || rest.String() != body[1000:] {
		t.Errorf("the body goes on with %d other bytes, and %v", rest.Len(), err)
	}
	slow.Finish().ExpectStatus(200).ExpectCache("hit")
	d.Origin.ExpectCount("/a", 1)

	// As when its segment is reclaimed, the file fails the reader that has been waiting all this time.
	f, _ := d.onDisk(body[:32])
	if err := f.Truncate(0); err != nil {
		t.Fatal(err)
	}
	cutOff.Finish().Expect(200, body)
	d.Origin.ExpectCount("/a", 2)
}
