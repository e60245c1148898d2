package locate

import (
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

const (
	firstBudget, mostBudget = 64, 1024
	// findReward is how many questions cost about as much as the fetch from the origin that one of them has saved.
	findReward = 32
	// Once it is spent, one question in each sampleInterval tells whether they have begun to pay.
	sampleInterval = time.Second
)

// A budget lets a kind of question be asked for as long as the answers pay for it. The zero value has firstBudget.
type budget struct {
	spent   atomic.Int32 // less what was earned
	sampled atomic.Int64
}

// spend reports whether a question may be asked.
func (b *budget) spend(now store.Time) bool {
	if b.spent.Load() < firstBudget {
		b.spent.Add(1)
		return true
	}
	last := b.sampled.Load()
	return now.Sub(store.Time(last)) >= sampleInterval && b.sampled.CompareAndSwap(last, int64(now))
}

// earn follows an answer that has saved a fetch.
func (b *budget) earn() {
	if b.spent.Load()-findReward >= firstBudget-mostBudget {
		b.spent.Add(-findReward)
	}
}
