package purgelog

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
	"weak"

	bolt "go.etcd.io/bbolt"

	"github.com/covey-cdn/covey/api"
)

func tag(value string) []*api.Purge {
	return []*api.Purge{{Kind: api.PurgeKind_PURGE_KIND_TAG, Value: []byte(value)}}
}

func open(t *testing.T, path string, limit int) *Log {
	t.Helper()
	l, err := OpenFile(path, limit)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	return l
}

func mustAppend(t *testing.T, l *Log, value string) uint64 {
	t.Helper()
	sequence, err := l.Append(t.Context(), tag(value))
	if err != nil {
		t.Error(err)
	}
	return sequence
}

func values(l *Log, after uint64) (found []string) {
	records, _ := l.After(after)
	for _, r := range records {
		found = append(found, string(r.Purges[0].Value))
	}
	return found
}

func TestConcurrentAppendsAreSequencedAndSurviveReopening(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	l := open(t, path, 1000)
	want := make([]string, 200)
	var appends sync.WaitGroup
	for i := range want {
		appends.Go(func() { want[mustAppend(t, l, fmt.Sprint(i))-1] = fmt.Sprint(i) })
	}
	appends.Wait()
	l.Close()
	if _, err := l.Append(t.Context(), tag("late")); !errors.Is(err, ErrClosed) {
		t.Errorf("append after close: %v", err)
	}
	if again := open(t, path, 1000); again.ID() != l.ID() || !slices.Equal(values(again, 0), want) {
		t.Errorf("reopened as log %d with %v, want %d with %v", again.ID(), values(again, 0), l.ID(), want)
	}
}

func TestLogMovesOn(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	l, before := open(t, path, 3), time.Now()
	if at, known := l.At(before); at != 0 || !known {
		t.Errorf("an empty log is at %d, %v", at, known)
	}
	for _, value := range strings.Fields("a b c d e") {
		mustAppend(t, l, value)
	}
	l.Close()
	l = open(t, path, 3)
	if got := values(l, 2); !slices.Equal(got, []string{"c", "d", "e"}) {
		t.Errorf("kept %v", got)
	}
	for after, want := range map[uint64]bool{0: false, 1: false, 2: true, 5: true, 6: false} {
		if _, complete := l.After(after); complete != want {
			t.Errorf("complete after %d = %v", after, complete)
		}
	}
	if _, known := l.At(before); known {
		t.Error("the log claims to reach back to its beginning")
	}
	if at, known := l.At(time.Now().Add(time.Hour)); at != 5 || !known {
		t.Errorf("the log is at %d, %v", at, known)
	}
}

func TestLogIsBoundedInBytes(t *testing.T) {
	l := InMemory(1 << 20)
	defer l.Close()
	large := tag(strings.Repeat("x", MaxRecordSize-100))
	for range maxLogSize/MaxRecordSize + 10 {
		if _, err := l.Append(t.Context(), large); err != nil {
			t.Fatal(err)
		}
	}
	first, _ := l.Bounds()
	if records, _ := l.After(first - 1); first == 1 || l.usage.size > maxLogSize || len(records) != maxBatchSize/MaxRecordSize {
		t.Errorf("first %d, size %d, %d records at a time", first, l.usage.size, len(records))
	}
	if _, err := l.Append(t.Context(), append(large, large...)); err == nil {
		t.Error("an oversized record was taken")
	}
}

func TestRecordsOfWritesDoNotCountAsPurges(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	l := open(t, path, 2)
	mustAppend(t, l, "a")
	for range 10 {
		if _, err := l.Append(t.Context(), []*api.Purge{{Kind: api.PurgeKind_PURGE_KIND_NAME, Value: []byte("a.test/"), Token: 1}}); err != nil {
			t.Fatal(err)
		}
	}
	l.Close()
	l = open(t, path, 2)
	for _, want := range []uint64{1, 2} {
		mustAppend(t, l, "b")
		if first, _ := l.Bounds(); first != want {
			t.Errorf("the log begins at %d, want %d", first, want)
		}
	}
}

func TestFloodOfNamesLosesItsOldestIDsButNoRecord(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	l := open(t, path, 2)
	const ids = 30_000
	for range maxLogSize/(8*ids) + 10 {
		flood := &api.Purge{Kind: api.PurgeKind_PURGE_KIND_PREFIX, Value: []byte("a.test/collect?"), Token: 1, NameIds: make([]uint64, ids)}
		few := &api.Purge{Kind: api.PurgeKind_PURGE_KIND_PREFIX, Value: []byte("a.test/"), Token: 3, NameIds: []uint64{7}}
		if _, err := l.Append(t.Context(), []*api.Purge{flood, few}); err != nil {
			t.Fatal(err)
		}
	}
	l.Close()
	for _, l := range []*Log{l, open(t, path, 2)} {
		first, head := l.Bounds()
		if first != 1 {
			t.Fatalf("the log begins at %d", first)
		}
		oldest, _ := l.After(0)
		newest, _ := l.After(head - 1)
		if got := []int{len(oldest[0].Purges[0].NameIds), len(oldest[0].Purges[1].NameIds), len(newest[0].Purges[0].NameIds)}; !slices.Equal(got, []int{0, 1, ids}) {
			t.Errorf("IDs in the oldest flood, beside it, and in the newest: %v", got)
		}
	}
}

func TestTrimmedRecordsLeaveMemory(t *testing.T) {
	const limit = 100
	l := InMemory(limit)
	defer l.Close()
	var all []weak.Pointer[api.PurgeRecord]
	for range 2 * limit {
		records, _ := l.After(mustAppend(t, l, "a") - 1)
		all = append(all, weak.Make(records[0]))
	}
	runtime.GC()
	for _, trimmed := range all[:limit] {
		if r := trimmed.Value(); r != nil {
			t.Fatalf("record %d is still in memory", r.Sequence)
		}
	}
}

type failingJournal struct{ err error }

func (j *failingJournal) write([]*api.PurgeRecord, uint64, *api.LogRegions) error { return j.err }
func (j *failingJournal) close() error                                            { return nil }
func (j *failingJournal) makeRoom() bool                                          { return true }

func TestRecordThatWasNotStoredIsNeverShown(t *testing.T) {
	j := &failingJournal{errors.New("no space left")}
	l := start(1, nil, nil, 10, j)
	defer l.Close()
	if _, err := l.Append(t.Context(), tag("lost")); err == nil {
		t.Fatal("the append succeeded")
	}
	j.err = nil
	if mustAppend(t, l, "kept") != 1 || !slices.Equal(values(l, 0), []string{"kept"}) {
		t.Errorf("log = %v", values(l, 0))
	}
}

// golden unpacks a file that format version 1 wrote. Every release must open it.
func golden(t *testing.T) string {
	t.Helper()
	packed, err := os.ReadFile("testdata/v1.db.gz")
	if err != nil {
		t.Fatal(err)
	}
	r, err := gzip.NewReader(bytes.NewReader(packed))
	if err != nil {
		t.Fatal(err)
	}
	data, err := io.ReadAll(r)
	path := filepath.Join(t.TempDir(), "log")
	if err := errors.Join(err, os.WriteFile(path, data, 0o600)); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestGoldenFileOpens(t *testing.T) {
	l := open(t, golden(t), 10)
	records, _ := l.After(1)
	var got []string
	for _, r := range records {
		for _, p := range r.Purges {
			got = append(got, fmt.Sprintf("%d %v %s %v %v %d", r.Sequence, p.Kind, p.Value, p.Soft, p.Refresh, p.Token))
		}
	}
	want := []string{
		"2 PURGE_KIND_URL https://example.com/a false true 0",
		"3 PURGE_KIND_PREFIX example.com/img/ true false 0",
		"3 PURGE_KIND_NAME example.com/b false false 7",
	}
	if !slices.Equal(got, want) || mustAppend(t, l, "next") != 4 {
		t.Errorf("records = %q", got)
	}
}

func TestUnusableFileIsRefusedUntouched(t *testing.T) {
	edit := func(change func(*bolt.Tx) error) func(string) error {
		return func(path string) error {
			db, err := bolt.Open(path, 0o600, nil)
			if err != nil {
				return err
			}
			return errors.Join(db.Update(change), db.Close())
		}
	}
	for want, spoil := range map[string]func(path string) error{
		"version 2":           edit(func(tx *bolt.Tx) error { return tx.Bucket(metaBucket).Put(headerKey, []byte("covey purge log 2 x")) }),
		"of version 2":        edit(func(tx *bolt.Tx) error { return tx.Bucket(metaBucket).Put(regionsKey, []byte{2}) }),
		"regions are damaged": edit(func(tx *bolt.Tx) error { return tx.Bucket(metaBucket).Put(regionsKey, []byte{1, 0xff}) }),
		"not a purge log":     edit(func(tx *bolt.Tx) error { return tx.DeleteBucket(metaBucket) }),
		"damaged":             edit(func(tx *bolt.Tx) error { return tx.Bucket(recordsBucket).Put([]byte{9}, []byte{0xff}) }),
		"invalid":             func(path string) error { return os.WriteFile(path, bytes.Repeat([]byte("text\n"), 9999), 0o600) },
		"in use":              func(path string) error { open(t, path, 1); return nil },
		"cut short":           func(path string) error { return os.Truncate(path, 3*4096) },
	} {
		path := golden(t)
		if err := spoil(path); err != nil {
			t.Fatal(err)
		}
		before, _ := os.ReadFile(path)
		_, err := OpenFile(path, 10)
		if after, _ := os.ReadFile(path); err == nil || !strings.Contains(err.Error(), want) || !bytes.Equal(before, after) {
			t.Errorf("error = %v, want %q; file changed: %v", err, want, !bytes.Equal(before, after))
		}
	}
}
