package transfer

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"log/slog"
	"slices"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/rpc"
)

type sentMessages struct {
	grpc.ServerStream
	all [][]byte
}

func (s *sentMessages) SendMsg(m any) error {
	s.all = append(s.all, m.(*rpc.Encoded).Materialize())
	return nil
}

type oneMessage struct {
	grpc.ClientStream
	encoded []byte
}

func (s *oneMessage) RecvMsg(m any) error {
	if s.encoded == nil {
		return io.EOF
	}
	m.(*rpc.Encoded).BufferSlice, s.encoded = mem.BufferSlice{mem.SliceBuffer(s.encoded)}, nil
	return nil
}

func dechunk(encoded []byte) (data []byte, skipped []uint64, err error) {
	d := &dechunker{stream: &oneMessage{encoded: encoded}, heard: func() {}, skip: func(object uint64) { skipped = append(skipped, object) }}
	defer d.Close()
	data, err = io.ReadAll(d)
	return data, skipped, err
}

// The generated code is what an earlier release speaks.
func FuzzChunksAgreeWithGeneratedCode(f *testing.F) {
	f.Add([]byte("data"), uint64(7))
	f.Add(bytes.Repeat([]byte{0x12}, ChunkSize+1), uint64(1<<63))
	f.Fuzz(func(t *testing.T, data []byte, object uint64) {
		_, _, _ = dechunk(data) // Anything may come, and must not panic.

		encoded, _ := proto.Marshal(&api.TransferResponse{Data: data, Skipped: []uint64{object, 1}})
		if got, skipped, err := dechunk(encoded); err != nil || !bytes.Equal(got, data) || !slices.Equal(skipped, []uint64{object, 1}) {
			t.Errorf("read %d of %d bytes and %v, with %v", len(got), len(data), skipped, err)
		}

		sent := new(sentMessages)
		c := &chunker{stream: sent, skipped: []uint64{object}}
		_, _ = c.write(data), c.flush()
		var got []byte
		var skipped []uint64
		for _, message := range sent.all {
			var in api.TransferResponse
			if err := proto.Unmarshal(message, &in); err != nil {
				t.Fatal(err)
			}
			got, skipped = append(got, in.Data...), append(skipped, in.Skipped...)
		}
		if !bytes.Equal(got, data) || !slices.Equal(skipped, []uint64{object}) {
			t.Errorf("wrote %d of %d bytes and %v", len(got), len(data), skipped)
		}
	})
}

func FuzzTransferStream(f *testing.F) {
	entry := append(store.AppendEntryFront(nil, &store.Entry{Key: store.Key{Name: "a.test/"}, Body: []byte("body")}, 0), "body"...)
	f.Add(append(binary.AppendUvarint(nil, uint64(len(entry))), entry...))
	f.Add(binary.AppendUvarint(nil, 1<<63))
	f.Add([]byte{5})
	s, err := store.Open(store.Config{Memory: 1 << 20, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		f.Fatal(err)
	}
	defer s.Close()
	n := &Service{Store: s}
	f.Fuzz(func(t *testing.T, stream []byte) {
		encoded, err := n.readEntry(bufio.NewReader(bytes.NewReader(stream)))
		var read []byte
		if err == nil {
			read = bytes.Clone(encoded.Bytes())
			encoded.Release()
		}
		if errors.Is(err, io.EOF) != (len(stream) == 0) || err == nil && !bytes.Contains(stream, read) || s.Stats().Reserved != 0 {
			t.Errorf("read %q, %v, and %d bytes stay reserved", read, err, s.Stats().Reserved)
		}
	})
}
