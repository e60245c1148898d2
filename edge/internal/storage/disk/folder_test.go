package disk

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

func TestCheckNeitherWaitsForAStalledFolderNorKeepsItLocked(t *testing.T) {
	dir := t.TempDir()
	format := filepath.Join(dir, formatFile)
	if err := syscall.Mkfifo(format, 0o600); err != nil { // Reading it waits for its writer.
		t.Fatal(err)
	}
	if err := check(dir, time.Millisecond); err != nil {
		t.Fatal(err)
	}
	writer, err := os.OpenFile(format, os.O_WRONLY, 0) // This returns once the check has come as far.
	if err != nil {
		t.Fatal(err)
	}
	defer writer.Close()
	folder, err := os.Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	defer folder.Close()
	if err := lock(folder); err != nil {
		t.Error(err)
	}
}
