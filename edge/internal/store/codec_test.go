package store

import (
	"errors"
	"reflect"
	"testing"
	"time"
)

func TestCopyCarriesAgesNotClocks(t *testing.T) {
	e := goldenEntry(target, "news")
	e.state.Store(stateSoftPurged | stateOnDisk)
	sent, asked := e.FetchBegan.Add(time.Minute), Time(5*time.Hour)
	got, err := DecodeEntry(appendEntry(nil, e, sent), asked)
	must(t, err)
	want := e.Draft()
	shift := asked - sent
	want.Birth, want.FreshUntil, want.FetchBegan = e.Birth+shift, e.FreshUntil+shift, e.FetchBegan+shift
	if !reflect.DeepEqual(got.Draft(), want) || !got.is(stateSoftPurged) || got.is(stateOnDisk) {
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

func TestABorrowedDraftIsKeptWithoutItsBuffer(t *testing.T) {
	for _, size := range []int{0, 8, inlineBody + 8, largestClass} {
		for how, keep := range map[string]func(*Entry) *Entry{
			"put":   func(e *Entry) *Entry { return put(t, open(t, Config{}), e) },
			"moved": func(e *Entry) *Entry { e.MoveTo(nil); return e },
		} {
			want := draft(nthName(size), nthBody(size, size), "news")
			buffer := appendEntry(nil, want, 0)
			decoded, err := DecodeEntry(buffer, 0)
			must(t, err)
			decoded.Borrow()
			got := keep(decoded)
			clear(buffer)
			if got.Key != want.Key || got.Tags != want.Tags || string(got.Head) != string(want.Head) || string(got.Body) != string(want.Body) || got.Borrowed() {
				t.Errorf("an entry of %d bytes that was %s has changed with the buffer", size, how)
			}
		}
	}
}
