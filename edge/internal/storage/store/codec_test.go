package store

import (
	"errors"
	"reflect"
	"testing"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
)

func TestCopyCarriesAgesNotClocks(t *testing.T) {
	e := goldenEntry(target, "news")
	e.state.Store(stateSoftPurged | stateHasSpare)
	sent, asked := e.FetchBegan.Add(time.Minute), Time(5*time.Hour)
	got, err := DecodeEntry(appendEntry(nil, e, sent), asked)
	must(t, err)
	want := e.Draft()
	shift := asked - sent
	want.Birth, want.FreshUntil, want.FetchBegan = e.Birth+shift, e.FreshUntil+shift, e.FetchBegan+shift
	if !reflect.DeepEqual(got.Draft(), want) || !got.is(stateSoftPurged) || got.is(stateHasSpare) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestOnlyAWholeEncodingDecodes(t *testing.T) {
	b := appendEntry(nil, goldenEntry(target, "news"), 0)
	for n := range b {
		if _, err := DecodeEntry(b[:n], 0); err == nil {
			t.Errorf("the first %d of %d bytes decoded", n, len(b))
		}
	}
	if _, err := DecodeEntry(append(b, 0), 0); err == nil {
		t.Error("a trailing byte was accepted")
	}
}

func FuzzDecodeEntry(f *testing.F) {
	f.Add(appendEntry(nil, goldenEntry(target, "news"), 0))
	f.Fuzz(func(t *testing.T, b []byte) {
		e, err := DecodeEntry(b, 0)
		if err != nil {
			return
		}
		again, err := DecodeEntry(appendEntry(nil, e, 0), 0)
		if err != nil || !reflect.DeepEqual(again.Draft(), e.Draft()) {
			t.Errorf("%+v came back as %+v, %v", e, again, err)
		}
	})
}

func TestDecodingMendsOrRefusesAnEarlierReleasesOddFields(t *testing.T) {
	for stored, want := range map[string]string{
		"Etag:1\nHosted by Us:yes\nx-frame-options :DENY\n": "Etag:1\nX-Frame-Options:DENY\n",
		"Etag:1\nSet-Cookie :sid=1\n":                       "",
		"cache-control :private\n":                          "",
		"Transfer-Encoding :chunked\n":                      "",
	} {
		e, err := DecodeEntry(appendEntry(nil, &Entry{Head: []byte(stored)}, 0), 0)
		if want == "" && !errors.Is(err, ErrMisjudged) || want != "" && (err != nil || string(e.Head) != want) {
			t.Errorf("%q decodes as %+v, %v; want the head %q", stored, e, err, want)
		}
	}
}

func appendEntry(dst []byte, e *Entry, base Time) []byte {
	return append(AppendEntryFront(dst, e, base), e.Body...)
}

func TestADecodedDraftKeepsOnlyItsBodyInTheBuffer(t *testing.T) {
	for _, size := range []int{0, 8, tinyBody + 8, 40_000} {
		s, want := open(t, Config{}), draft(nthName(size), nthBody(size, size), "news")
		encoded := appendEntry(nil, want, 0)
		buffer := s.Alloc(int64(len(encoded)))
		copy(buffer.Bytes(), encoded)
		decoded, err := DecodeBuffer(buffer, 0)
		must(t, err)
		buffer.Release()
		got := put(t, s, decoded)
		if decoded.Release(); string(got.Body) != string(want.Body) {
			t.Errorf("a body of %d bytes went with the transfer's reference", size)
		}
		if s.Remove(got); s.budget.bodies.Used() != 0 || decoded.Key != want.Key || decoded.Tags != want.Tags || string(decoded.Head) != string(want.Head) {
			t.Errorf("with a body of %d bytes, %d stay in use, and the rest reads %+v", size, s.budget.bodies.Used(), decoded)
		}
	}
}

func FuzzDiskLabel(f *testing.F) {
	f.Add(appendDiskLabel(nil, goldenEntry(target, "news"), 7, true), appendHead(nil, goldenEntry(target), 0))
	f.Fuzz(func(t *testing.T, label, head []byte) {
		l, err := decodeDiskLabel(label)
		for _, old := range []bool{false, true} {
			if e, page, failed := decodeRecord(disk.Loaded{Label: label, Head: head}, old); failed == nil && (err != nil || e.Key != l.Key || page != l.page) {
				t.Errorf("the label is %+v, %v, and the record %+v", l, err, e)
			}
		}
	})
}
