package apppurge

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/region"
)

const (
	// maxBatchSize keeps a batch within one record of the log.
	maxBatchSize  = 192 << 10
	maxQueuedSize = 4 << 20
	// With regions, a batch holds up the next only for headStart, so that a far or silent region delays no purge here.
	headStart   = 10 * time.Millisecond
	maxUnderWay = 64
)

// Batcher gets purges into the log. A purge that comes alone goes at once, and all that come while it is being
// acknowledged share the next record.
type Batcher struct {
	record func(*api.PurgeRequest) (*api.PurgeResponse, error)
	// underWay has a token for each call of record, and overlap is set once a reply has listed regions.
	underWay chan struct{}
	overlap  atomic.Bool

	mu      sync.Mutex
	queue   []*batch
	queued  int // bytes
	sending bool
}

type batch struct {
	purges  []*api.Purge
	size    int
	done    chan struct{}
	refusal *Refusal
}

// NewBatcher returns a batcher that calls record, one call at a time unless there are regions.
func NewBatcher(record func(*api.PurgeRequest) (*api.PurgeResponse, error)) *Batcher {
	return &Batcher{record: record, underWay: make(chan struct{}, maxUnderWay)}
}

// Purge returns nil once the purges are recorded and every live edge and region has applied them. If ctx ends
// first, they are still sent.
func (b *Batcher) Purge(ctx context.Context, purges []*api.Purge) *Refusal {
	batches, refusal := b.enqueue(purges)
	for _, next := range batches {
		select {
		case <-next.done:
			if next.refusal != nil {
				return next.refusal
			}
		case <-ctx.Done():
			return &Refusal{http.StatusGatewayTimeout, "the purge is not yet acknowledged"}
		}
	}
	return refusal
}

func sizeOf(purges ...*api.Purge) int { return proto.Size(&api.PurgeRequest{Purges: purges}) }

func (b *Batcher) enqueue(purges []*api.Purge) (batches []*batch, _ *Refusal) {
	total := sizeOf(purges...)
	if total > maxQueuedSize || slices.ContainsFunc(purges, func(p *api.Purge) bool { return sizeOf(p) > maxBatchSize }) {
		return nil, notUnderstood("the purge is too large for the log")
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.queued+total > maxQueuedSize {
		return nil, &Refusal{http.StatusServiceUnavailable, "too many purges are waiting for the coordinator"}
	}
	for _, p := range purges {
		size := sizeOf(p)
		if len(b.queue) == 0 || b.queue[len(b.queue)-1].size+size > maxBatchSize {
			b.queue = append(b.queue, &batch{done: make(chan struct{})})
		}
		last := b.queue[len(b.queue)-1]
		last.purges, last.size, b.queued = append(last.purges, p), last.size+size, b.queued+size
		batches = append(batches, last)
	}
	if !b.sending {
		b.sending = true
		go b.send()
	}
	return slices.Compact(batches), nil
}

func (b *Batcher) next() *batch {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.sending = len(b.queue) > 0; !b.sending {
		b.queue = nil
		return nil
	}
	first := b.queue[0]
	b.queue, b.queued = b.queue[1:], b.queued-first.size
	return first
}

func (b *Batcher) send() {
	for next := b.next(); next != nil; next = b.next() {
		if b.underWay <- struct{}{}; !b.overlap.Load() {
			b.finish(next)
			continue
		}
		go b.finish(next)
		select {
		case <-next.done:
		case <-time.After(headStart):
		}
	}
}

func (b *Batcher) finish(sent *batch) {
	reply, err := b.record(&api.PurgeRequest{Purges: sent.purges})
	if <-b.underWay; len(reply.GetRegions()) > 0 {
		b.overlap.Store(true)
	}
	if err != nil {
		sent.refusal = &Refusal{http.StatusServiceUnavailable, fmt.Sprint("the purge is not recorded: ", status.Convert(err).Message())}
	} else if silent := region.Unacknowledged(reply); len(silent) > 0 {
		sent.refusal = &Refusal{http.StatusGatewayTimeout, "the purge is recorded, but not yet acknowledged by " + strings.Join(silent, ", ")}
	}
	close(sent.done)
}
