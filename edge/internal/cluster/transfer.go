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
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/placement"
)

const (
	transferChunk = 128 << 10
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
	budget := in.MaxBytes
	if budget <= 0 {
		budget = math.MaxInt64
	}
	out := chunker{stream: stream}
	for _, id := range in.Objects {
		for e := range n.offered(in, id) {
			size := int64(len(e.Head) + len(e.Body))
			if size > budget {
				break
			}
			budget -= size
			if !n.Store.Reserve(size) {
				return errNoRoom
			}
			err := out.write(store.AppendEntry(nil, e, arrived))
			n.Store.Release(size)
			if err != nil {
				return err
			}
		}
	}
	return out.flush()
}

// A chunker packs small entries into one message, and cuts large ones up.
type chunker struct {
	stream api.EdgeService_TransferServer
	data   []byte
}

func (c *chunker) write(entry []byte) error {
	c.data = binary.AppendUvarint(c.data, uint64(len(entry)))
	for len(c.data)+len(entry) > transferChunk {
		room := max(transferChunk-len(c.data), 0)
		c.data, entry = append(c.data, entry[:room]...), entry[room:]
		if err := c.flush(); err != nil {
			return err
		}
	}
	c.data = append(c.data, entry...)
	return nil
}

func (c *chunker) flush() error {
	if len(c.data) == 0 {
		return nil
	}
	data := c.data
	c.data = nil
	return c.stream.Send(&api.TransferResponse{Data: data})
}

// Fetch asks the named edge for all that it holds of some objects, up to
// maxBytes if that is not 0, and calls take with each entry as it arrives. The
// entries are drafts for the store's PutCopy.
func (n *Node) Fetch(ctx context.Context, from string, objects []uint64, maxBytes int64, take func(*store.Entry)) error {
	return n.fetch(ctx, from, &api.TransferRequest{Objects: objects, MaxBytes: maxBytes}, take)
}

func (n *Node) fetch(ctx context.Context, from string, request *api.TransferRequest, take func(*store.Entry)) error {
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
	in := bufio.NewReaderSize(&dechunker{stream: stream}, 16)
	for {
		encoded, err := n.readEntry(in)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		entry, err := store.DecodeEntry(encoded, asked)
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
	data   []byte
}

func (d *dechunker) Read(p []byte) (int, error) {
	for len(d.data) == 0 {
		in, err := d.stream.Recv()
		if err != nil {
			return 0, err
		}
		d.data = in.Data
	}
	n := copy(p, d.data)
	d.data = d.data[n:]
	return n, nil
}
