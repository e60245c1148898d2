package main

import (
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
	saveFile(t, dir, "cache/format", "covey-cache 2\n")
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
	n := startNode(t, "serve", "--origin", origin.URL, "--data-dir", t.TempDir(), "--memory", "1MiB")
	for i := range 400 {
		fetch(t, http.DefaultTransport, fmt.Sprint("http://", n.Listen, "/", i))
	}
	metrics := func() string { return fetch(t, http.DefaultTransport, "http://"+n.Admin+"/metrics").body }
	poll(t, "all are on disk, and the directory has stopped at its bound", func() bool {
		now := metrics()
		return strings.Contains(now, "covey_disk_entries 400\n") && strings.Contains(now, "covey_coordinator_objects 256\n")
	})
}
