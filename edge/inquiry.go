package edge

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/front"
	"github.com/covey-cdn/covey/edge/internal/store"
)

const (
	// The views of a page share an answer for shortestAnswer. That doubles each time that the answer stays the same.
	shortestAnswer, longestAnswer = 250 * time.Millisecond, 16 * time.Second
	// maxInquiries bounds the questions to the coordinator that are under way.
	maxInquiries = 256
)

// An inquiry asks the coordinator what the views of a page need.
type inquiry struct {
	question *api.DescribePageRequest
	asked    store.Time
	hints    atomic.Pointer[hints]
	// answered ends once hints is set, and the pulls of the first view have begun.
	answered context.Context
	announce context.CancelFunc

	// Until then these are those of the inquiry before.
	life   time.Duration
	digest uint64
	// sources lacks what was to be prefetched, which one view does for all.
	sources []*api.Source
	// bytes is what the table has reserved for it.
	bytes int64
}

// covers reports whether the inquiry, which may be nil, will do for another view.
func (i *inquiry) covers(question *api.DescribePageRequest, now store.Time) bool {
	if i == nil || question.Pull && !i.question.Pull || question.Secure != i.question.Secure {
		return false
	}
	return i.answered.Err() == nil || now.Sub(i.asked) < i.life
}

// inquiries has the latest inquiry of each page. It goes by ID and forgets on collision.
type inquiries struct {
	memory front.Memory
	slots  []atomic.Pointer[inquiry]

	mu       sync.Mutex
	underWay int
}

func newInquiries(limit int64, memory front.Memory) *inquiries {
	return &inquiries{memory: memory, slots: make([]atomic.Pointer[inquiry], min(max(limit>>19, 4), 1<<14))}
}

func (t *inquiries) slot(page uint64) *atomic.Pointer[inquiry] {
	return &t.slots[page%uint64(len(t.slots))]
}

func (t *inquiries) of(page uint64) *inquiry {
	if i := t.slot(page).Load(); i != nil && i.question.Page == page {
		return i
	}
	return nil
}

// begin returns nil if too many are under way. An inquiry that it returns must be ended.
func (t *inquiries) begin(question *api.DescribePageRequest, earlier *inquiry, now store.Time) *inquiry {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.underWay == maxInquiries {
		return nil
	}
	t.underWay++
	i := &inquiry{question: question, asked: now}
	i.answered, i.announce = context.WithCancel(context.Background())
	if earlier != nil {
		i.hints.Store(earlier.hints.Load())
		i.life, i.digest = earlier.life, earlier.digest
	}
	if displaced := t.slot(question.Page).Swap(i); displaced != nil && displaced.bytes > 0 {
		t.memory.Release(displaced.bytes)
	}
	return i
}

// end takes the answer, which is nil if there was none.
func (t *inquiries) end(i *inquiry, answer *api.DescribePageResponse) {
	defer i.announce()
	encoded, _ := proto.Marshal(answer)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.underWay--
	digest, life := xxhash.Sum64(encoded), shortestAnswer
	if digest == i.digest && answer != nil {
		life = min(2*i.life, longestAnswer)
	}
	i.digest, i.life = digest, life
	// Decoded, an answer takes about twice its encoding.
	if bytes := 2 * int64(len(encoded)); t.of(i.question.Page) == i && t.memory.Reserve(bytes) {
		i.bytes = bytes
		for _, s := range answer.GetSources() {
			i.sources = append(i.sources, &api.Source{Edge: s.Edge, Objects: s.Objects, Sizes: s.Sizes})
		}
	}
}
