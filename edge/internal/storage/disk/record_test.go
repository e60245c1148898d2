package disk

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/covey-cdn/covey/edge/internal/storage/arena"
)

var sample = Record{Label: []byte("label"), Head: []byte("head"), Body: []byte("body")}

func encode(r Record) []byte {
	b, _ := r.appendFront(nil, run{})
	b = append(b, r.Body...)
	return append(b, make([]byte, int(r.Size())-len(b))...)
}

// logOf opens a folder with one segment.
func logOf(t *testing.T, dir, suffix string, segment []byte) *Log {
	t.Helper()
	if err := os.WriteFile(filepath.Join(dir, segmentName(1, suffix)), segment, 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(dir, formatFile), []byte("covey-cache 2\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	l, err := Open(dir, Options{Limit: 1 << 30, Alloc: arena.New(1, 0).Alloc})
	if err != nil {
		t.Fatal(err)
	}
	if err := l.Restore(nil); !errors.Is(err, os.ErrNotExist) {
		t.Fatal(err)
	}
	return l
}

func TestEveryFlippedBitIsNoticed(t *testing.T) {
	b, dir := encode(sample), t.TempDir()
	read := func(b []byte) (string, error) {
		l := logOf(t, dir, segmentSuffix, b)
		defer l.Close()
		r, err := l.Locate(0).Read(1000, MayWait)
		defer r.Buffer.Release()
		return string(r.Mark) + string(r.Label) + string(r.Head) + string(r.Body), err
	}
	if content, err := read(b); content != "LIVElabelheadbody" || err != nil {
		t.Fatalf("read %q, %v", content, err)
	}
	for bit := range 8 * len(bytes.TrimRight(b, "\x00")) {
		damaged := bytes.Clone(b)
		damaged[bit/8] ^= 1 << (bit % 8)
		if _, err := read(damaged); err == nil {
			t.Errorf("bit %d went unnoticed", bit)
		}
	}
}

func TestARangeNeedsOnlyItsOwnPieces(t *testing.T) {
	r := sample
	r.Body = bytes.Repeat([]byte("0123456789"), 5*PieceSize/10)
	b := encode(r)
	b[len(b)-PieceSize-100]++ // in the fourth piece
	l := logOf(t, t.TempDir(), segmentSuffix, b)
	defer l.Close()
	loaded, err := l.Locate(0).Read(100, MayWait)
	if err != nil || loaded.Body != nil {
		t.Fatalf("the front reads with %v, and a body of %d bytes", err, len(loaded.Body))
	}
	var got bytes.Buffer
	if err := loaded.Extent.CopyTo(&got, 7, 3*PieceSize-7); err != nil || !bytes.Equal(got.Bytes(), r.Body[7:3*PieceSize]) {
		t.Errorf("the sound pieces gave %d bytes and %v", got.Len(), err)
	}
	got.Reset()
	failed, _ := errors.AsType[*ReadError](loaded.Extent.CopyTo(&got, 7, int64(len(r.Body)-7)))
	if failed == nil || !errors.Is(failed, ErrCorrupt) || failed.Sent != int64(got.Len()) {
		t.Fatalf("the damaged piece gave %v after %d bytes", failed, got.Len())
	}
	rest := 7 + failed.Sent
	if err := loaded.Extent.CopyFrom(&got, bytes.NewReader(r.Body), rest, int64(len(r.Body))-rest); err != nil || !bytes.Equal(got.Bytes(), r.Body[7:]) {
		t.Errorf("another copy completed it to %d bytes, with %v", got.Len(), err)
	}
	got.Reset()
	if err := loaded.Extent.CopyFrom(&got, bytes.NewReader(r.Body[1:]), 0, 10); err == nil || got.Len() > 0 {
		t.Errorf("a different body gave %q and %v", &got, err)
	}
}

func TestAPagesRecordsKnowTheirRun(t *testing.T) {
	records := []Record{sample, sample, sample, sample}
	records[1].Group, records[2].Group = 7, 7
	size := sample.Size()
	for i, want := range []run{{}, {0, 2 * size}, {size, size}, {}} {
		if got := runsOf(records)[i]; got != want {
			t.Errorf("record %d has the run %v, want %v", i, got, want)
		}
	}
}

func FuzzSegment(f *testing.F) {
	f.Add(append(encode(sample), encode(Record{})...), false)
	f.Fuzz(func(t *testing.T, b []byte, old bool) {
		_, _, _ = parse(b, old)
		var next int64
		w := walker{segment: &Segment{old: old}, end: int64(len(b)), visit: func(label []byte, p Place, size int64) {
			record := b[next:][:size]
			if p != (&Segment{old: old}).place(next) || !bytes.HasPrefix(record[headerSize:], label) {
				t.Fatalf("label %q at %d, after a record that ended at %d", label, p, next)
			}
			if _, parsed, err := parse(record, old); err == nil && parsed > size {
				t.Fatalf("a record of %d bytes needs %d", size, parsed)
			}
			next += size
		}}
		w.follow(bytes.NewReader(b), true)
	})
}
