package store

import (
	"reflect"
	"testing"
	"time"
)

func TestCopyCarriesAgesNotClocks(t *testing.T) {
	e := goldenEntry(target, "news")
	e.state.Store(stateSoftPurged | stateOnDisk)
	sent, asked := e.FetchBegan.Add(time.Minute), Time(5*time.Hour)
	got, err := DecodeEntry(AppendEntry(nil, e, sent), asked)
	must(t, err)
	want := e.Draft()
	shift := asked - sent
	want.Birth, want.FreshUntil, want.FetchBegan = e.Birth+shift, e.FreshUntil+shift, e.FetchBegan+shift
	if !reflect.DeepEqual(got.Draft(), want) || !got.is(stateSoftPurged) || got.is(stateOnDisk) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestOnlyAWholeEncodingDecodes(t *testing.T) {
	b := AppendEntry(nil, goldenEntry(target, "news"), 0)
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
	f.Add(AppendEntry(nil, goldenEntry(target, "news"), 0))
	f.Fuzz(func(t *testing.T, b []byte) {
		e, err := DecodeEntry(b, 0)
		if err != nil {
			return
		}
		again, err := DecodeEntry(AppendEntry(nil, e, 0), 0)
		if err != nil || !reflect.DeepEqual(again.Draft(), e.Draft()) {
			t.Errorf("%+v came back as %+v, %v", e, again, err)
		}
	})
}
