package main

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/covey-cdn/covey/internal/run/admin"
)

func TestServeIsWarmAfterKillAndPurgesHold(t *testing.T) {
	var version atomic.Int32
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		w.Header().Set("Cache-Tag", r.URL.Path)
		fmt.Fprint(w, version.Load())
	}))
	defer origin.Close()
	args := []string{"serve", "--origin", origin.URL, "--data-dir", t.TempDir()}
	n := startNode(t, args...)
	get := func(path string) fetched {
		return fetch(t, http.DefaultTransport, "http://"+n.Listen+path, "Host", "site.test")
	}
	for _, path := range []string{"/kept", "/by-url", "/by-tag"} {
		get(path)
	}
	poll(t, "all are on disk", func() bool {
		return strings.Contains(fetch(t, http.DefaultTransport, "http://"+n.Admin+"/metrics").body, "covey_disk_entries 3")
	})
	runProcess(t, append(args, "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0")...).expect(t, 1, "in use")
	version.Store(1)
	runHere(t, "purge", "--admin", n.Admin, "--url", "http://site.test/by-url", "--tag", "/by-tag").expect(t, 0)
	n.signal(syscall.SIGKILL)
	n.wait()

	n = startNode(t, args...)
	for path, want := range map[string]string{"/kept": "0", "/by-url": "1", "/by-tag": "1"} {
		if got := get(path); got.body != want {
			t.Errorf("%s is version %s (%s), want %s", path, got.body, got.header.Get("Cache-Status"), want)
		}
	}
}

func TestServeLeavesANewerDataFolderUntouched(t *testing.T) {
	dir := t.TempDir()
	if err := os.Mkdir(filepath.Join(dir, "cache"), 0o700); err != nil {
		t.Fatal(err)
	}
	saveFile(t, dir, "cache/format", "covey-cache 3\n")
	runProcess(t, "serve", "--origin", "127.0.0.1:1", "--data-dir", dir, "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0").expect(t, 1, "newer", dir)
	if files, _ := fs.Glob(os.DirFS(dir), "*/*"); len(files) != 1 {
		t.Errorf("the folder now holds %v", files)
	}
}

func TestServesDirectoryDoesNotGrowWithTheDisk(t *testing.T) {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
	}))
	defer origin.Close()
	// The default placement has no row for an object of no page. Others stop at the directory's bound.
	for placement, rows := range map[string]int{"cooccur": 0, "round-robin": 256} {
		n := startNode(t, "serve", "--origin", origin.URL, "--data-dir", t.TempDir(), "--memory", "1MiB", "--placement", placement)
		for i := range 400 {
			fetch(t, http.DefaultTransport, fmt.Sprint("http://", n.Listen, "/", i))
		}
		poll(t, fmt.Sprint("the coordinator knows that all are on disk, and has ", rows, " rows"), func() bool {
			var status admin.Status
			err := json.Unmarshal([]byte(fetch(t, http.DefaultTransport, "http://"+n.Admin+"/api/v1/status").body), &status)
			return err == nil && len(status.Edges) == 1 && status.Edges[0].Disk.Entries == 400 && status.Objects == uint64(rows)
		})
	}
}
