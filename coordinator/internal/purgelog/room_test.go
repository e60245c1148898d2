package purgelog

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// fullDisk lets no more blocks be allocated.
type fullDisk struct{}

func (fullDisk) WriteAt([]byte, int64) (int, error) { return 0, syscall.ENOSPC }

func TestFullFileSystemCostsOnlyTheOldestRecords(t *testing.T) {
	const records = 1500
	path := filepath.Join(t.TempDir(), "log")
	l := open(t, path, records)
	j := l.journal.(*boltJournal)
	j.file, j.db.NoSync = fullDisk{}, true
	before, err := os.Stat(path)
	if err != nil {
		t.Fatal(err)
	}
	for i := range records {
		size := 20 + i%7*500
		if i%400 == 399 {
			size = 100 << 10
		}
		mustAppend(t, l, fmt.Sprint(i, strings.Repeat("x", size)))
		if first, _ := l.Bounds(); i < 200 && first != 1 {
			t.Fatalf("after %d records the log begins at %d", i+1, first)
		}
	}
	l.Close()
	if after, _ := os.ReadFile(path); len(bytes.TrimRight(after, "\x00")) > int(before.Size()) {
		t.Errorf("the log has outgrown its %d bytes", before.Size())
	}
	if first, head := open(t, path, records).Bounds(); first == 1 || head != records || head-first < 100 {
		t.Errorf("the log has records %d to %d", first, head)
	}
}

func TestRoomIsKeptAheadOfAGrowingLog(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	l := open(t, path, 100)
	var want []string
	for i := range 30 {
		want = append(want, fmt.Sprint(i, strings.Repeat("x", 100<<10)))
		mustAppend(t, l, want[i])
	}
	l.Close()
	again := open(t, path, 100)
	for i := range want {
		if got := values(again, uint64(i)); len(got) == 0 || got[0] != want[i] {
			t.Fatalf("record %d has changed", i+1)
		}
	}
	if allocated := again.journal.(*boltJournal).allocated; allocated < 30*100<<10+roomAhead {
		t.Errorf("%d bytes are allocated", allocated)
	}
}
