package cluster

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

type watermark struct{ at store.Time }

func (w *watermark) SetWatermark(t store.Time) { w.at = t }

// The lease is run on a clock of the test's own, which starts at the present.
func TestMissedPurgeIsServedForAtMostTheLease(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	upTo := func(d time.Duration) time.Duration { return time.Duration(random.Int64N(int64(d))) + 1 }
	for range 500 {
		length := 100*time.Millisecond + upTo(upTo(time.Minute))
		w := new(watermark)
		l := newLease(w, length)
		purged := l.renewed.Add(upTo(3 * length))
		// The worst case is an object fetched an instant before its purge.
		fetched, now := purged-1, l.checked
		for w.at <= fetched {
			now = now.Add(l.step + upTo(l.step))
			l.check(now)
			if w.at > now.Add(-length/2) {
				t.Fatalf("what was fetched %v ago is doubted under a lease of %v", now.Sub(w.at), length)
			}
		}
		if served := now.Sub(purged); served > length {
			t.Fatalf("served for %v under a lease of %v", served, length)
		}
	}
}

func TestProcessThatWasFrozenDoubtsItsCacheUntilANewHeartbeat(t *testing.T) {
	w := new(watermark)
	l := newLease(w, 0)
	sentBefore := l.checked.Add(time.Second)
	woke := l.checked.Add(time.Minute)
	l.check(woke)
	if l.renew(sentBefore); w.at != woke {
		t.Errorf("an echo from before the freeze moved the watermark by %v", w.at.Sub(woke))
	}
	if l.renew(woke + 1); w.at != 0 {
		t.Error("the watermark stays after a renewal")
	}
}
