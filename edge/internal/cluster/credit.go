package cluster

import (
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

const (
	firstCredit, mostCredit = 64, 1024
	// findCredit is how many questions cost about as much as the fetch from the origin that one of them has saved.
	findCredit = 32
	// Without credit, one question in each sampleInterval tells whether they have begun to pay.
	sampleInterval = time.Second
)

// credit lets a kind of question be asked for as long as the answers pay for it. The zero value has firstCredit.
type credit struct {
	spent   atomic.Int32 // less what was earned
	sampled atomic.Int64
}

// spend reports whether a question may be asked.
func (c *credit) spend(now store.Time) bool {
	if c.spent.Load() < firstCredit {
		c.spent.Add(1)
		return true
	}
	last := c.sampled.Load()
	return now.Sub(store.Time(last)) >= sampleInterval && c.sampled.CompareAndSwap(last, int64(now))
}

// earn follows an answer that has saved a fetch.
func (c *credit) earn() {
	if c.spent.Load()-findCredit >= firstCredit-mostCredit {
		c.spent.Add(-findCredit)
	}
}
