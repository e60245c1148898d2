package cluster

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	// maxBatchSize keeps a batch well within one record of the log.
	maxBatchSize = 96 << 10
	// slowRound is how long one round of messages holds up the next.
	slowRound = 50 * time.Millisecond
	// maxSilent is how long writes do without a peer that has kept one waiting in vain.
	maxSilent  = 10 * time.Second
	maxRecalls = 1 << 12
	maxTokens  = 1 << 15
)

// An Invalidator spreads the purges that writes cause. They go straight to the live peers, so that they work without
// a coordinator, unless all have agreed that they hold nothing of the kind. Either way they are noted for the log,
// for the edges that are down or cut off, and for other regions.
type Invalidator struct {
	api.UnimplementedWriteServiceServer
	members     *membership.List
	purger      *purger
	jobs        *wait.Jobs
	log         *slog.Logger
	metrics     *metrics
	peerTimeout time.Duration
	changeTable func(name string, change []byte, purge func())
	// linked reports whether there is a coordinator, and toLog gives it a record.
	linked func() bool
	toLog  func(context.Context, *api.PurgeRequest) (*api.PurgeResponse, error)

	succession  succession
	waiting     chan write
	applied     tokens
	delegations *delegations
	backlog     *backlog
	recent      *recentWrites

	mu         sync.Mutex
	recipients recipients
	agreements agreements
	// refusing is set while some peer cannot delegate anything.
	refusing bool
}

type write struct {
	purges []*api.Purge
	change []byte
	asks   []*agreement
	done   chan struct{}
	// settled is called once the purges are in the backlog or the log.
	settled func()
}

// recipients are the edges of a view, as writes know them.
type recipients struct {
	view *membership.View
	// runs begins with this edge's.
	runs  []uint64
	peers []*recipient
}

// A recipient is one run of a peer. The invalidator's lock guards the flags.
type recipient struct {
	run uint64
	// silent is set while writes do not wait for it, and earlier if it is of a release that knows no delegations.
	silent, earlier bool
}

// current follows the view. An edge that is new to it has delegated nothing, and may have missed what is not logged
// yet. The caller holds mu.
func (v *Invalidator) current() recipients {
	view, old := v.members.View(), v.recipients
	if view == old.view {
		return old
	}
	known := map[uint64]*recipient{}
	for _, r := range old.peers {
		known[r.run] = r
	}
	v.recipients = recipients{view: view, runs: []uint64{view.Self.Run()}}
	for _, e := range view.Edges {
		if e == view.Self {
			continue
		}
		r := known[e.Run()]
		if r == nil {
			r = &recipient{run: e.Run()}
			clear(v.agreements.byScope)
			v.backlog.hurry()
		}
		v.recipients.runs, v.recipients.peers = append(v.recipients.runs, r.run), append(v.recipients.peers, r)
	}
	return v.recipients
}

// Invalidate applies purges here and on every peer that may hold what they match, and keeps and changes them. It
// returns when all have done so, or after twice the peer timeout if some cannot be reached.
func (v *Invalidator) Invalidate(ctx context.Context, purges ...*api.Purge) {
	v.InvalidateTable(ctx, nil, purges...)
}

// InvalidateTable is Invalidate with a change for the table that the first purge
// names. The log gets no rows, so an edge that they miss drops its copy.
func (v *Invalidator) InvalidateTable(ctx context.Context, change []byte, purges ...*api.Purge) {
	if len(purges) == 0 || v.passOn(purges) {
		return
	}
	w := write{change: change, settled: v.recent.begin()}
	for _, p := range purges {
		if p.Kind == api.PurgeKind_PURGE_KIND_NAME && change == nil && v.withhold(p, &w) {
			continue
		}
		p.Token = newToken()
		w.purges = append(w.purges, p)
	}
	if len(w.purges) == 0 {
		w.settled()
		return
	}
	w.done = make(chan struct{})
	own := v.take(v.requestFor(w))
	v.mu.Lock()
	w.asks = v.agreements.keepDelegated(w.asks, own.Promised)
	v.mu.Unlock()
	if v.members.Alone() {
		v.round([]write{w})
		return
	}
	select {
	case v.waiting <- w:
		select {
		case <-w.done:
		case <-ctx.Done():
		}
	case <-ctx.Done():
		v.backlog.add([]uint64{v.members.View().Self.Run()}, atOnce, w.purges...)
		w.settled()
	case <-v.jobs.Life.Done():
	}
}

func newToken() uint64 { return rand.Uint64() | 1 }

// withhold reports whether the purge of a name need not be sent. If it must be, the write may ask for delegations.
func (v *Invalidator) withhold(p *api.Purge, w *write) bool {
	scopes, now := scopesOf(string(p.Value)), store.Now()
	v.mu.Lock()
	runs, a := v.current().runs, v.agreements.covering(scopes, now)
	if a == nil && !v.refusing && !p.Refresh { // A refresh is about to store the name again.
		w.asks = append(w.asks, v.agreements.propose(scopes, now)...)
	}
	v.mu.Unlock()
	if a == nil {
		return false
	}
	if p.Refresh {
		v.purger.apply([]*api.Purge{p}) // The store counts on a write's own purge.
	}
	pace := soon
	if a.ofName && v.recent == nil { // Another region may be caching the name.
		pace = atLeisure // The write that led to the agreement was logged, and the edges that are away have yet to apply that.
	}
	v.backlog.add(runs, pace, p)
	v.metrics.withheld.Inc()
	return true
}

func (v *Invalidator) newRequest() *api.InvalidateRequest {
	return &api.InvalidateRequest{Promises: &api.PromiseRequest{Writer: v.members.View().Self.Run()}}
}

func (v *Invalidator) requestFor(batch ...write) *api.InvalidateRequest {
	in := v.newRequest()
	in.TableChanges = map[uint64][]byte{}
	for _, w := range batch {
		if in.Purges = append(in.Purges, w.purges...); w.change != nil {
			in.TableChanges[w.purges[0].Token] = w.change
		}
		for _, a := range w.asks {
			if a.ofName {
				in.Promises.Names = append(in.Promises.Names, a.scope)
			} else {
				in.Promises.Groups = append(in.Promises.Groups, a.scope)
			}
		}
	}
	return in
}

// take applies a writer's purges. It delegates first, so that nothing can be stored between the two.
func (v *Invalidator) take(in *api.InvalidateRequest) *api.InvalidateResponse {
	out := &api.InvalidateResponse{Promised: v.delegations.give(in.Promises), ReadsInformed: true}
	v.recent.note(in.Purges)
	var plain []*api.Purge
	for _, p := range in.Purges {
		if change := in.TableChanges[p.Token]; change != nil && v.changeTable != nil {
			v.changeTable(string(p.Value), change, func() { v.purger.apply([]*api.Purge{p}) })
		} else {
			plain = append(plain, p)
		}
	}
	v.purger.apply(plain)
	if in.Promises == nil {
		v.applied.add(in.Purges)
	}
	return out
}

// spread sends together all that arrived during the previous round.
func (v *Invalidator) spread() {
	for first := range wait.Items(v.jobs.Life, v.waiting) {
		batch, next := v.gather(first), make(chan struct{})
		go func() {
			// One that needed the log takes its full time, which bounds the rate of records.
			if neededLog := v.round(batch); !neededLog {
				close(next)
			}
		}()
		select {
		case <-next:
		case <-time.After(slowRound):
		}
	}
}

func (v *Invalidator) gather(w write) (batch []write) {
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

// round tells the peers of some writes, through the log if it must.
func (v *Invalidator) round(batch []write) (neededLog bool) {
	began, in := store.Now(), v.requestFor(batch...)
	heard := v.tell(in)
	v.mu.Lock()
	v.refusing = !heard.unanimous
	for _, w := range batch {
		v.agreements.settle(w.asks, heard.delegatedByAll, store.Now())
	}
	v.mu.Unlock()

	logged, pace := false, soon
	if neededLog = len(heard.awaited) > 0; neededLog {
		var acknowledged bool
		if logged, acknowledged = v.logAndWait(heard.informed, in.Purges); !acknowledged && store.Now().Sub(began) >= v.peerTimeout {
			v.stopWaitingFor(heard.awaited)
		}
	}
	if heard.missed {
		pace = atOnce
	}
	if !logged {
		v.backlog.add(heard.informed, pace, in.Purges...)
	}
	for _, w := range batch {
		w.settled()
		close(w.done)
	}
	return neededLog
}

// A tally is what came of one message to every peer.
type tally struct {
	// informed are the runs that have it, and awaited those of the others that are not silent.
	informed []uint64
	awaited  []*recipient
	missed   bool
	// unanimous is set if every peer answered, and could have delegated.
	unanimous bool
	peers     int
	delegated map[uint64]int
}

func (t *tally) delegatedByAll(scope uint64) bool { return t.delegated[scope] == t.peers }

func (v *Invalidator) tell(in *api.InvalidateRequest) *tally {
	v.mu.Lock()
	m := v.current()
	silent := make([]bool, len(m.peers))
	for i, r := range m.peers {
		silent[i] = r.silent
	}
	v.mu.Unlock()
	ctx, cancel := context.WithTimeout(v.jobs.Life, v.peerTimeout)
	defer cancel()
	answers := make([]*api.InvalidateResponse, len(m.peers))
	wait.Each(m.peers, func(i int, r *recipient) {
		// The log reaches a peer sooner than a path that is known to be broken.
		if e := m.view.ByRun(r.run); !silent[i] && (!e.Bypassed() || !v.linked()) {
			answers[i] = v.send(ctx, e, in)
		}
	})

	t := &tally{informed: m.runs[:1:1], unanimous: true, peers: len(m.peers), delegated: map[uint64]int{}}
	v.mu.Lock()
	defer v.mu.Unlock()
	for i, r := range m.peers {
		out := answers[i]
		if t.unanimous = t.unanimous && out.GetReadsInformed(); out == nil {
			if t.missed = true; !r.silent {
				t.awaited = append(t.awaited, r)
			}
			continue
		}
		t.informed, r.earlier = append(t.informed, r.run), !out.ReadsInformed
		slices.Sort(out.Promised)
		for _, scope := range slices.Compact(out.Promised) {
			t.delegated[scope]++
		}
	}
	return t
}

// send returns nil if the peer did not acknowledge.
func (v *Invalidator) send(ctx context.Context, e *membership.Edge, in *api.InvalidateRequest) *api.InvalidateResponse {
	out, err := v.members.Client(e).Invalidate(ctx, in)
	if err != nil {
		if len(in.Purges) > 0 {
			v.metrics.missedInvalidations.Inc()
		}
		v.members.Failed(e.Peer())
		return nil
	}
	return out
}

// stopWaitingFor spares later writes the wait for peers that have answered neither directly nor through the log. A
// call stays open to each, so that writes wait for it again as soon as it wakes.
func (v *Invalidator) stopWaitingFor(peers []*recipient) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, r := range peers {
		if e := v.current().view.ByRun(r.run); e != nil && !r.silent {
			r.silent = true
			v.jobs.Go(func() { v.awaitWaking(e, r) })
		}
	}
}

func (v *Invalidator) awaitWaking(e *membership.Edge, r *recipient) {
	ctx, cancel := context.WithTimeout(v.jobs.Life, maxSilent)
	defer cancel()
	_, err := v.members.Client(e).Invalidate(ctx, v.newRequest(), grpc.WaitForReady(true))
	v.mu.Lock()
	r.silent = false
	v.mu.Unlock()
	if err != nil {
		return
	}
	for _, record := range v.backlog.unlogged() {
		if in := v.newRequest(); !slices.Contains(record[0].Informed, r.run) {
			in.Purges = record
			v.send(ctx, e, in)
		}
	}
}

// tokens are those of the purges that edges of earlier releases have sent ahead of the log. Applying one twice is
// safe, but would throw away what was fetched in between.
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

// recall takes back the spare copies of responses that their holder has replaced while they were fresh, as after a
// reload. Unlike a purge it may be lost: the copies are then served until they expire, as HTTP allows.
func (v *Invalidator) recall(outdated <-chan uint64) {
	for first := range wait.Items(v.jobs.Life, outdated) {
		v.tell(&api.InvalidateRequest{Recalled: wait.Batch(first, outdated, maxRecalls)})
	}
}
