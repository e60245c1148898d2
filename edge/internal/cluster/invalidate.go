package cluster

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
)

const (
	// maxBatchSize keeps a batch well within one record of the log.
	maxBatchSize = 96 << 10
	maxBacklog   = 2 << 20
	logInterval  = 250 * time.Millisecond
	maxTokens    = 1 << 15
)

// An invalidator spreads the purges that writes cause. They go straight to the
// live peers, so that they work without a coordinator, and then into the log,
// for the edges that are down or cut off.
type invalidator struct {
	n       *Node
	waiting chan write
	applied tokens

	logging     sync.Mutex // held while the backlog is being sent
	mu          sync.Mutex
	backlog     []*api.Purge
	backlogSize int
}

type write struct {
	purges []*api.Purge
	change []byte
	done   chan struct{}
}

func newInvalidator(n *Node) *invalidator { return &invalidator{n: n, waiting: make(chan write)} }

// Invalidate applies purges here and on every peer, and keeps and changes them.
// It returns when all have done so, or after twice the peer timeout if some
// cannot be reached.
func (n *Node) Invalidate(ctx context.Context, purges ...*api.Purge) {
	n.InvalidateTable(ctx, nil, purges...)
}

// InvalidateTable is Invalidate with a change for the table that the first purge
// names. The log gets no rows, so an edge that they miss drops its copy.
func (n *Node) InvalidateTable(ctx context.Context, change []byte, purges ...*api.Purge) {
	if len(purges) == 0 || n.passOn(purges) {
		return
	}
	for _, p := range purges {
		p.Token = rand.Uint64() | 1
	}
	w := write{purges: purges, change: change, done: make(chan struct{})}
	n.writes.applyAhead(requestFor(w))
	if n.Alone() {
		n.writes.keep(purges)
		return
	}
	select {
	case n.writes.waiting <- w:
		select {
		case <-w.done:
		case <-ctx.Done():
		}
	case <-ctx.Done():
		n.writes.keep(purges)
	case <-n.life.Done():
	}
}

func requestFor(batch ...write) *api.InvalidateRequest {
	in := &api.InvalidateRequest{TableChanges: map[uint64][]byte{}}
	for _, w := range batch {
		if in.Purges = append(in.Purges, w.purges...); w.change != nil {
			in.TableChanges[w.purges[0].Token] = w.change
		}
	}
	return in
}

// applyAhead applies purges that will come again in the log.
func (v *invalidator) applyAhead(in *api.InvalidateRequest) {
	var plain []*api.Purge
	for _, p := range in.Purges {
		if change := in.TableChanges[p.Token]; change != nil && v.n.ChangeTable != nil {
			v.n.ChangeTable(string(p.Value), change, func() { v.n.purges.apply([]*api.Purge{p}) })
		} else {
			plain = append(plain, p)
		}
	}
	v.n.purges.apply(plain)
	v.applied.add(in.Purges)
}

func (s edgeService) Invalidate(_ context.Context, in *api.InvalidateRequest) (*api.InvalidateResponse, error) {
	s.n.writes.applyAhead(in)
	s.n.recalled(in.Recalled)
	return new(api.InvalidateResponse), nil
}

// spread sends together all that arrived during the previous round.
func (v *invalidator) spread() {
	for {
		select {
		case <-v.n.life.Done():
			return
		case first := <-v.waiting:
			batch := v.gather(first)
			if in := requestFor(batch...); v.n.tellPeers(in) || !v.record(v.n.life, &api.PurgeRequest{Purges: in.Purges}) {
				v.keep(in.Purges)
			}
			for _, w := range batch {
				close(w.done)
			}
		}
	}
}

func (v *invalidator) gather(w write) (batch []write) {
	for size := 0; ; {
		batch = append(batch, w)
		if size += sizeOf(w.purges...) + len(w.change); size > maxBatchSize {
			return batch
		}
		select {
		case w = <-v.waiting:
		default:
			return batch
		}
	}
}

func sizeOf(purges ...*api.Purge) int { return proto.Size(&api.PurgeRequest{Purges: purges}) }

// tellPeers reports whether every peer acknowledged.
func (n *Node) tellPeers(in *api.InvalidateRequest) bool {
	ctx, cancel := context.WithTimeout(n.life, n.cfg.PeerTimeout)
	defer cancel()
	view := n.view.Load()
	var missed atomic.Bool
	var calls sync.WaitGroup
	for _, e := range view.edges {
		if e == view.self {
			continue
		}
		// The log reaches a peer sooner than a path that is known to be broken.
		if e.failed.Load() && n.link.Load() != nil {
			missed.Store(true)
			continue
		}
		calls.Go(func() {
			if _, err := n.client(e).Invalidate(ctx, in); err != nil {
				if len(in.Purges) > 0 {
					n.metrics.missedInvalidations.Inc()
				}
				n.Failed(e.peer())
				missed.Store(true)
			}
		})
	}
	calls.Wait()
	return !missed.Load()
}

// record reports whether purges are known to be in the log.
func (v *invalidator) record(ctx context.Context, in *api.PurgeRequest) bool {
	if v.n.link.Load() == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, v.n.cfg.PeerTimeout)
	defer cancel()
	_, err := v.n.Purge(ctx, in)
	return err == nil
}

// keep queues purges for the log. Too many become one that makes everything
// stale, which costs revalidations but forgets nothing.
func (v *invalidator) keep(purges []*api.Purge) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.backlog, v.backlogSize = append(v.backlog, purges...), v.backlogSize+sizeOf(purges...)
	if v.backlogSize > maxBacklog {
		v.backlog = []*api.Purge{{Kind: api.PurgeKind_PURGE_KIND_ALL, Soft: true}}
		v.backlogSize = sizeOf(v.backlog...)
	}
}

func (v *invalidator) takeBatch() []*api.Purge {
	v.mu.Lock()
	defer v.mu.Unlock()
	count, size := 0, 0
	for ; count < len(v.backlog) && size < maxBatchSize; count++ {
		size += sizeOf(v.backlog[count])
	}
	batch := v.backlog[:count:count]
	v.backlog, v.backlogSize = v.backlog[count:], v.backlogSize-size
	return batch
}

func (v *invalidator) keepLogging() {
	for v.n.sleep(logInterval) {
		v.flush(v.n.life)
	}
}

func (v *invalidator) flush(ctx context.Context) {
	v.logging.Lock()
	defer v.logging.Unlock()
	for v.n.link.Load() != nil {
		batch := v.takeBatch()
		if len(batch) == 0 {
			return
		}
		if !v.record(ctx, &api.PurgeRequest{Purges: batch, NoWait: true}) {
			v.keep(batch)
			return
		}
	}
}

// tokens are those of the purges applied ahead of the log. Applying one twice
// is safe, but would throw away what was fetched in between.
type tokens struct {
	mu         sync.Mutex
	young, old map[uint64]struct{}
}

func (t *tokens) add(purges []*api.Purge) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, p := range purges {
		if t.young == nil || len(t.young) == maxTokens {
			t.young, t.old = map[uint64]struct{}{}, t.young
		}
		if p.Token != 0 {
			t.young[p.Token] = struct{}{}
		}
	}
}

// appendNew appends those of the log's purges that have not been applied.
func (t *tokens) appendNew(dst, logged []*api.Purge) []*api.Purge {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, p := range logged {
		_, young := t.young[p.Token]
		if _, old := t.old[p.Token]; !young && !old {
			dst = append(dst, p)
		}
		delete(t.young, p.Token)
	}
	return dst
}
