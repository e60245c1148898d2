package store

import (
	"errors"
	"testing"
)

func TestWriteStoresItsResponseOnlyIfNoOtherOverlapped(t *testing.T) {
	s, own := open(t, Config{}), Purge{Kind: Name, Value: target}
	alone, response := s.Purges.BeginWrite(target), draft(target, "alone", "news")
	purge(t, s, own)
	_, err := alone.Put(response)
	must(t, err)
	alone.End()
	wantStanding(t, s, target, Good)

	for _, other := range purgesOfTarget {
		w, response := s.Purges.BeginWrite(target), draft(target, "overlapped", "news")
		purge(t, s, other)
		purge(t, s, own)
		if _, err := w.Put(response); !errors.Is(err, ErrPurged) {
			t.Errorf("after %+v, Put gave %v", other, err)
		}
		w.End()
	}
	if len(s.stripes[0].writes) != 0 {
		t.Error("ended writes are still followed")
	}
}

func TestRefreshingPurgeHandsOverEachMatchOnce(t *testing.T) {
	eachPurge(t, func(t *testing.T, p Purge, _ Standing) {
		var handed []string
		s := open(t, Config{Refetch: func(e *Entry) { handed = append(handed, string(e.Body)) }})
		put(t, s, draft(target, "discarded", "news"))
		purge(t, s, p)
		s.sweeper.sweepMemory()
		put(t, s, draft(target, "refetched", "news"))
		p.Refresh = true
		purge(t, s, p)
		s.sweeper.sweepMemory()
		purge(t, s, Purge{Kind: Tag, Value: "unrelated"})
		s.sweeper.sweepMemory()
		s.Close()
		if len(handed) != 1 || handed[0] != "refetched" {
			t.Errorf("handed over %q", handed)
		}
	})
}
