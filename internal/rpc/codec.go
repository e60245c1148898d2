package rpc

import (
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
)

// Encoded is a message as it is on the wire, for a call whose bulk must not be copied on the way. One that was
// received must be freed.
type Encoded struct{ mem.BufferSlice }

// codec is gRPC's own, which also lets an *Encoded through.
type codec struct{ encoding.CodecV2 }

func newCodec() codec { return codec{encoding.GetCodecV2(proto.Name)} }

func (c codec) Marshal(v any) (mem.BufferSlice, error) {
	if e, encoded := v.(*Encoded); encoded {
		return e.BufferSlice, nil
	}
	return c.CodecV2.Marshal(v)
}

func (c codec) Unmarshal(data mem.BufferSlice, v any) error {
	if e, encoded := v.(*Encoded); encoded {
		data.Ref()
		e.BufferSlice = data
		return nil
	}
	return c.CodecV2.Unmarshal(data, v)
}
