package cluster

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/placement"
)

const (
	// transferChunk keeps a message within gRPC's buffers of 32 KiB. Its next size is 1 MiB.
	transferChunk = 31 << 10
	// catchUpWait is how long a transfer waits for a purge that the asker has had.
	catchUpWait = 250 * time.Millisecond
)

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
	buffer := chunkBuffers.Get().(*[transferChunk]byte)
	defer chunkBuffers.Put(buffer)
	out := &transfer{chunker: chunker{stream: stream, data: buffer[:0]}, lends: in.Visit != nil, budget: in.MaxBytes, arrived: arrived}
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
	lends   bool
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
	if t.lends {
		e.Lend()
	}
	t.front = store.AppendEntryFront(t.front[:0], e, t.arrived)
	var length [binary.MaxVarintLen64]byte
	return t.write(binary.AppendUvarint(length[:0], uint64(len(t.front)+len(e.Body))), t.front, e.Body)
}

// A chunker packs small entries into one message, and cuts large ones up.
type chunker struct {
	stream  api.EdgeService_TransferServer
	data    []byte
	skipped []uint64
}

var chunkBuffers = sync.Pool{New: func() any { return new([transferChunk]byte) }}

func (c *chunker) write(parts ...[]byte) error {
	for _, part := range parts {
		for len(c.data)+len(part) > transferChunk {
			room := transferChunk - len(c.data)
			c.data, part = append(c.data, part[:room]...), part[room:]
			if err := c.flush(); err != nil {
				return err
			}
		}
		c.data = append(c.data, part...)
	}
	return nil
}

// flush reuses the buffer, since Send has encoded the message when it returns.
func (c *chunker) flush() error {
	if len(c.data)+len(c.skipped) == 0 {
		return nil
	}
	out := &api.TransferResponse{Data: c.data, Skipped: c.skipped}
	c.data, c.skipped = c.data[:0], nil
	return c.stream.Send(out)
}

// Fetch asks the named edge for all that it holds of some objects, up to
// maxBytes if that is not 0, and calls take with each entry as it arrives. The
// entries are drafts for the store's PutCopy.
func (n *Node) Fetch(ctx context.Context, from string, objects []uint64, maxBytes int64, take func(*store.Entry)) error {
	return n.fetch(ctx, from, &api.TransferRequest{Objects: objects, MaxBytes: maxBytes}, take, func(uint64) {})
}

func (n *Node) fetch(ctx context.Context, from string, request *api.TransferRequest, take func(*store.Entry), skip func(uint64)) error {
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
	in := bufio.NewReaderSize(&dechunker{stream: stream, skip: skip}, 16)
	for {
		encoded, err := n.readEntry(in)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		entry, err := store.DecodeEntry(encoded, asked)
		if errors.Is(err, store.ErrMisjudged) {
			continue
		}
		if err != nil {
			return err
		}
		take(entry)
	}
}

// readEntry returns io.EOF only between entries.
func (n *Node) readEntry(in *bufio.Reader) ([]byte, error) {
	size, err := binary.ReadUvarint(in)
	if err != nil {
		return nil, err
	}
	if size > math.MaxInt32 || !n.Store.Reserve(int64(size)) {
		return nil, errNoRoom
	}
	defer n.Store.Release(int64(size))
	encoded := make([]byte, size)
	if _, err = io.ReadFull(in, encoded); errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return encoded, err
}

type dechunker struct {
	stream api.EdgeService_TransferClient
	skip   func(object uint64)
	data   []byte
}

func (d *dechunker) Read(p []byte) (int, error) {
	for len(d.data) == 0 {
		in, err := d.stream.Recv()
		if err != nil {
			return 0, err
		}
		for _, object := range in.Skipped {
			d.skip(object)
		}
		d.data = in.Data
	}
	n := copy(p, d.data)
	d.data = d.data[n:]
	return n, nil
}
