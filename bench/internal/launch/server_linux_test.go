package launch

import (
	"bytes"
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

func fakeCovey(t *testing.T, script string) Binary {
	t.Helper()
	path := filepath.Join(t.TempDir(), "covey")
	if err := os.WriteFile(path, []byte("#!/bin/sh\n"+script), 0o700); err != nil {
		t.Fatal(err)
	}
	return Binary(path)
}

func TestThePeakIsTheServersOwn(t *testing.T) {
	ballast := bytes.Repeat([]byte{1}, 64<<20)
	server, err := fakeCovey(t, `echo '{"level":"INFO","msg":"started","listen":"here"}' >&2; kill -STOP $$`).Serve(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	if peak := server.Kill(); server.Listen != "here" || peak <= 0 || peak >= int64(len(ballast)) {
		t.Errorf("listening at %q, with a peak of %d bytes", server.Listen, peak)
	}
	runtime.KeepAlive(ballast)
}

func TestAServerThatEndsAtOnceIsAnError(t *testing.T) {
	if _, err := fakeCovey(t, "exit 2").Serve(t.Context()); err == nil {
		t.Error("no error")
	}
}
