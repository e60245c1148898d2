// Package transfer carries stored entries from one edge to another.
package transfer

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/stack"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

const (
	// Timeout is the longest that a transfer may take.
	Timeout = 30 * time.Second
	// catchUpWait is how long a transfer waits for a purge that the asker has had.
	catchUpWait = 250 * time.Millisecond
	// copyLull is the longest that a peer takes between two orders.
	copyLull = 50 * time.Millisecond
)

var errNoRoom = status.Error(codes.ResourceExhausted, "no memory is free for the transfer")

// Service asks for transfers, and answers them. It is safe for concurrent use.
type Service struct {
	Store       *store.Store
	Members     *membership.List
	Jobs        *wait.Jobs
	PeerTimeout time.Duration
	// Position is how far the store has come in the purge log.
	Position func() *api.LogPosition
	// ForVisit and Prefetch are those of cluster.Options.
	ForVisit func(*api.Visit, iter.Seq[*store.Entry]) []*store.Entry
	Prefetch func(visit *api.Visit, asset *api.Asset, hand func(*store.Entry) (taken bool))

	// copies counts the transfers to peers that are under way, page pull aside, and copied is when the last ended.
	copies, copied atomic.Int64
}

// Send answers a peer.
func (s *Service) Send(in *api.TransferRequest, stream api.EdgeService_TransferServer) error {
	arrived := store.Now()
	// Otherwise a purged object could come back to an edge that has applied the purge.
	for s.Position().Before(in.Position) {
		if store.Now().Sub(arrived) > catchUpWait || !s.Jobs.Sleep(catchUpWait/50) {
			return status.Error(codes.FailedPrecondition, "this edge is behind in the purge log")
		}
	}
	if in.Visit == nil {
		s.copies.Add(1)
		defer s.copies.Add(-1)
		defer func() { s.copied.Store(int64(store.Now())) }()
	}
	out := &transfer{chunker: chunker{stream: stream}, budget: in.MaxBytes, arrived: arrived}
	if in.Visit != nil {
		out.source = s.Store
	}
	if out.budget <= 0 {
		out.budget = math.MaxInt64
	}
	ctx, cancel := context.WithTimeout(stream.Context(), s.PrefetchWait())
	defer cancel()
	fetched := s.prefetchMissing(ctx, in)
	for _, id := range in.Objects {
		before := out.budget
		for e := range s.offered(in, id) {
			if err := out.send(e); err != nil {
				return err
			}
		}
		// Otherwise the requests for it would wait for the prefetches too.
		if out.budget == before && len(in.Missing) > 0 {
			out.skipped = append(out.skipped, id)
		}
	}
	return out.sendAsFetched(ctx, fetched, len(in.Missing))
}

// A transfer sends entries as far as its budget goes.
type transfer struct {
	chunker
	// source is set if the asker may keep spare copies, which it must then know of.
	source  *store.Store
	front   []byte
	budget  int64
	arrived store.Time
}

func bytesOf(e *store.Entry) int64 { return int64(len(e.Head) + len(e.Body)) }

func (t *transfer) fits(e *store.Entry) bool { return bytesOf(e) <= t.budget }

func (t *transfer) send(e *store.Entry) error {
	if !t.fits(e) {
		return nil
	}
	t.budget -= bytesOf(e)
	if t.source != nil {
		t.source.Spares.Mark(e)
	}
	t.front = store.AppendEntryFront(t.front[:0], e, t.arrived)
	size := binary.AppendUvarint(make([]byte, 0, binary.MaxVarintLen64), uint64(len(t.front)+len(e.Body)))
	for _, part := range [...][]byte{size, t.front, e.Body} {
		if err := t.write(part); err != nil {
			return err
		}
	}
	return nil
}

// Fetch asks the named edge for all that it holds of some objects, up to
// maxBytes if that is not 0, and calls take with each entry as it arrives. The
// entries are drafts for the store's PutCopy, and are retained during the call.
func (s *Service) Fetch(ctx context.Context, from string, objects []uint64, maxBytes int64, take func(*store.Entry)) error {
	return s.fetch(ctx, from, &api.TransferRequest{Objects: objects, MaxBytes: maxBytes}, take, &dechunker{skip: func(uint64) {}, heard: func() {}})
}

func (s *Service) fetch(ctx context.Context, from string, request *api.TransferRequest, take func(*store.Entry), chunks *dechunker) error {
	e := s.Members.View().Find(placement.ID(from))
	if e == nil {
		return fmt.Errorf("edge %s is not in the cluster", from)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// The peer counts times from when this arrives, which is later. So a copy
	// can only look older than it is, and no purge can miss it.
	asked := store.Now()
	request.Position = s.Position()
	stream, err := s.Members.Client(e).Transfer(ctx, request)
	if err != nil {
		return err
	}
	chunks.stream = stream
	defer chunks.Close()
	in := bufio.NewReaderSize(chunks, 16)
	for {
		encoded, err := s.readEntry(in)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		entry, err := store.DecodeBuffer(encoded, asked)
		encoded.Release()
		if errors.Is(err, store.ErrMisjudged) {
			continue
		}
		if err != nil {
			return err
		}
		take(entry)
		entry.Release()
	}
}

// readEntry returns io.EOF only between entries.
func (s *Service) readEntry(in *bufio.Reader) (*arena.Buffer, error) {
	size, err := binary.ReadUvarint(in)
	if err != nil {
		return nil, err
	}
	encoded := s.Store.Alloc(int64(min(size, math.MaxInt64)))
	if encoded == nil {
		return nil, errNoRoom
	}
	if _, err = io.ReadFull(in, encoded.Bytes()); errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		encoded.Release()
		return nil, err
	}
	return encoded, nil
}

// PullFor is Fetch for a page view, which waits for it. It calls skip with each
// object that is not to come. A peer that stays silent is taken out of
// use, or the view's requests would wait for it a second time.
func (s *Service) PullFor(from string, request *api.TransferRequest, take func(*store.Entry), skip func(object uint64)) error {
	ctx, cancel := context.WithTimeout(s.Jobs.Life, Timeout)
	defer cancel()
	stack.Grow()
	silence, silent := time.AfterFunc(s.PeerTimeout, cancel), true
	err := s.fetch(ctx, from, request, take, &dechunker{skip: skip, heard: func() {
		silent = false
		silence.Reset(s.PeerTimeout)
	}})
	if timedOut := !silence.Stop(); silent && err != nil && (timedOut || status.Code(err) == codes.Unavailable) {
		if e := s.Members.View().Find(placement.ID(from)); e != nil {
			s.Members.Failed(e.Peer())
		}
	}
	return err
}

// Gather is PullFor from any edge, this one too.
func (s *Service) Gather(from string, request *api.TransferRequest, take func(*store.Entry)) error {
	if from != s.Members.ID() {
		return s.PullFor(from, request, take, func(uint64) {})
	}
	for _, object := range request.Objects {
		for e := range s.offered(request, object) {
			take(e)
		}
	}
	return nil
}

// offered yields the entries of an object that a transfer is to carry.
func (s *Service) offered(in *api.TransferRequest, object uint64) iter.Seq[*store.Entry] {
	if in.Visit == nil || s.ForVisit == nil {
		return s.Store.ByID(object)
	}
	return func(yield func(*store.Entry) bool) {
		var held store.Held
		defer held.Release()
		all := func(yield func(*store.Entry) bool) {
			s.Store.ByID(object)(func(e *store.Entry) bool { return held.Add(e) && yield(e) })
		}
		slices.Values(s.ForVisit(in.Visit, all))(yield)
	}
}

// AwaitCopies waits for the peers to work off their orders. The coordinator gives up on a copy sooner than a disk may take.
func (s *Service) AwaitCopies(ctx context.Context) {
	for s.copies.Load() > 0 || store.Now().Sub(store.Time(s.copied.Load())) < copyLull {
		if wait.For(ctx, copyLull/5) != nil {
			return
		}
	}
}
