package transfer

import (
	"encoding/binary"
	"errors"
	"io"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/covey-cdn/covey/internal/rpc"
)

// This file writes and reads api.TransferResponse by hand, so that a body makes no garbage on its way. It is copied
// once, since gRPC does not promise to say when it has finished with bytes that it was given.

const (
	dataField, skippedField protowire.Number = 1, 2

	// ChunkSize is the most data that one message has.
	ChunkSize = 256 << 10
)

var errBadChunk = errors.New("a transfer's message is malformed")

// pieces holds the buffers that messages are made of.
var pieces piecePool

type piecePool struct{ free sync.Pool }

const pieceSize = 32 << 10

// Get returns an empty piece.
func (p *piecePool) Get(int) *[]byte {
	if piece, ok := p.free.Get().(*[]byte); ok {
		*piece = (*piece)[:0]
		return piece
	}
	return new(make([]byte, 0, pieceSize))
}

func (p *piecePool) Put(piece *[]byte) { p.free.Put(piece) }

// A chunker packs small entries into one message, and cuts large ones up.
type chunker struct {
	stream  grpc.ServerStream
	parts   []*[]byte
	size    int
	skipped []uint64
}

func (c *chunker) write(part []byte) error {
	for len(part) > 0 {
		if c.size%pieceSize == 0 {
			c.parts = append(c.parts, pieces.Get(pieceSize))
		}
		last, n := c.parts[len(c.parts)-1], min(len(part), pieceSize-c.size%pieceSize)
		*last, c.size, part = append(*last, part[:n]...), c.size+n, part[n:]
		if c.size == ChunkSize {
			if err := c.flush(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *chunker) flush() error {
	var header []byte
	for _, object := range c.skipped {
		header = protowire.AppendFixed64(protowire.AppendTag(header, skippedField, protowire.Fixed64Type), object)
	}
	out := &rpc.Encoded{BufferSlice: mem.BufferSlice{mem.SliceBuffer(header)}}
	if c.size > 0 {
		out.BufferSlice[0] = mem.SliceBuffer(protowire.AppendVarint(protowire.AppendTag(header, dataField, protowire.BytesType), uint64(c.size)))
		for _, piece := range c.parts {
			out.BufferSlice = append(out.BufferSlice, mem.NewBuffer(piece, &pieces))
		}
	} else if header == nil {
		return nil
	}
	c.parts, c.size, c.skipped = nil, 0, nil
	return c.stream.SendMsg(out)
}

// A dechunker reads the data of a transfer's messages as one stream. It must be closed.
type dechunker struct {
	stream  grpc.ClientStream
	skip    func(object uint64)
	heard   func()
	message mem.Reader
	left    int // of the data field that is being read
}

func (d *dechunker) Close() { d.message.Close() }

func (d *dechunker) Read(p []byte) (int, error) {
	for d.left == 0 {
		if d.message.Remaining() == 0 {
			var in rpc.Encoded
			if err := d.stream.RecvMsg(&in); err != nil {
				return 0, err
			}
			d.heard()
			d.message.Reset(in.BufferSlice)
			in.Free()
		} else if d.nextField() != nil {
			return 0, errBadChunk
		}
	}
	n, err := d.message.Read(p[:min(len(p), d.left)])
	d.left -= n
	return n, err
}

// nextField takes a field, or the header of a data field. It passes over those of later releases.
func (d *dechunker) nextField() error {
	tag, err := binary.ReadUvarint(&d.message)
	if err != nil {
		return err
	}
	number, kind := protowire.DecodeTag(tag)
	var size uint64
	switch kind {
	case protowire.VarintType:
		_, err = binary.ReadUvarint(&d.message)
	case protowire.BytesType:
		size, err = binary.ReadUvarint(&d.message)
	case protowire.Fixed64Type:
		size = 8
	case protowire.Fixed32Type:
		size = 4
	default:
		err = errBadChunk
	}
	switch {
	case err != nil || size > uint64(d.message.Remaining()):
		return errBadChunk
	case number == dataField && kind == protowire.BytesType:
		d.left = int(size)
	case number == skippedField && size%8 == 0:
		for object := make([]byte, 8); size > 0 && err == nil; size -= 8 {
			_, err = io.ReadFull(&d.message, object)
			d.skip(binary.LittleEndian.Uint64(object))
		}
	default:
		_, err = d.message.Discard(int(size))
	}
	return err
}
