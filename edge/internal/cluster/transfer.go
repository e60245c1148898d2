package cluster

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/placement"
)

// catchUpWait is how long a transfer waits for a purge that the asker has had.
const catchUpWait = 250 * time.Millisecond

var errNoRoom = status.Error(codes.ResourceExhausted, "no memory is free for the transfer")

type edgeService struct {
	api.UnimplementedEdgeServiceServer
	n *Node
}

func (s edgeService) Transfer(in *api.TransferRequest, stream api.EdgeService_TransferServer) error {
	n, arrived := s.n, store.Now()
	// Otherwise a purged object could come back to an edge that has applied the purge.
	for n.purges.position.Load().Before(in.Position) {
		if store.Now().Sub(arrived) > catchUpWait || !n.sleep(catchUpWait/50) {
			return status.Error(codes.FailedPrecondition, "this edge is behind in the purge log")
		}
	}
	if in.Visit == nil {
		n.copies.Add(1)
		defer n.endCopy()
	}
	out := &transfer{chunker: chunker{stream: stream}, budget: in.MaxBytes, arrived: arrived}
	if in.Visit != nil {
		out.lender = n.Store
	}
	if out.budget <= 0 {
		out.budget = math.MaxInt64
	}
	ctx, cancel := context.WithTimeout(stream.Context(), n.PrefetchWait())
	defer cancel()
	fetched := n.prefetchMissing(ctx, in)
	for _, id := range in.Objects {
		before := out.budget
		for e := range n.offered(in, id) {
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
	// lender is set if the asker may keep spare copies.
	lender  *store.Store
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
	if t.lender != nil {
		t.lender.Lend(e)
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
func (n *Node) Fetch(ctx context.Context, from string, objects []uint64, maxBytes int64, take func(*store.Entry)) error {
	return n.fetch(ctx, from, &api.TransferRequest{Objects: objects, MaxBytes: maxBytes}, take, &dechunker{skip: func(uint64) {}, heard: func() {}})
}

func (n *Node) fetch(ctx context.Context, from string, request *api.TransferRequest, take func(*store.Entry), chunks *dechunker) error {
	e := n.view.Load().find(placement.ID(from))
	if e == nil {
		return fmt.Errorf("edge %s is not in the cluster", from)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// The peer counts times from when this arrives, which is later. So a copy
	// can only look older than it is, and no purge can miss it.
	asked := store.Now()
	request.Position = n.purges.position.Load()
	stream, err := n.client(e).Transfer(ctx, request)
	if err != nil {
		return err
	}
	chunks.stream = stream
	defer chunks.Close()
	in := bufio.NewReaderSize(chunks, 16)
	for {
		encoded, err := n.readEntry(in)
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
func (n *Node) readEntry(in *bufio.Reader) (*arena.Buffer, error) {
	size, err := binary.ReadUvarint(in)
	if err != nil {
		return nil, err
	}
	encoded := n.Store.Alloc(int64(min(size, math.MaxInt64)))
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
