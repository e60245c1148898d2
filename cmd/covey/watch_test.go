package main

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestWatchedFileReloadsWhenItsLinkIsSwapped(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	link := filepath.Join(dir, "covey.yaml")
	publish := func(version, text string) {
		t.Helper()
		if err := os.Symlink(saveFile(t, dir, version, text), link+".new"); err != nil {
			t.Fatal(err)
		}
		if err := os.Rename(link+".new", link); err != nil {
			t.Fatal(err)
		}
	}
	publish("1", "origin: "+startCountingOrigin(t, "first").URL)
	n := startNode(t, "serve", "--config", link, "--watch-config")
	publish("2", "origen: nowhere")
	n.await("reload refused")
	publish("3", "origin: "+startCountingOrigin(t, "second").URL)
	n.await("reloaded")
	if got := fetch(t, http.DefaultTransport, "http://"+n.Listen); !strings.HasPrefix(got.body, "second") {
		t.Errorf("got %+v", got)
	}
	runProcess(t, "serve", "--origin=http://127.0.0.1:1", "--watch-config").expect(t, exitUsage, "no file to watch")
}

func TestFileCountsAsChangedOnlyOnceItIsAtRest(t *testing.T) {
	dir := t.TempDir()
	file := watch(saveFile(t, dir, "covey.yaml", "old"))
	for i, step := range []struct {
		write string
		want  bool
	}{{"", false}, {"half", false}, {"half and half", false}, {"", true}, {"", false}} {
		if step.write != "" {
			saveFile(t, dir, "covey.yaml", step.write)
		}
		if got := file.changed(); got != step.want {
			t.Errorf("look %d: changed is %v", i, got)
		}
	}
}
