package survey

import (
	"context"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc"
)

// streamPatience is several times the second that an edge may leave between the messages of a stream.
const streamPatience = 5 * time.Second

// Receive opens a stream to one edge, and gives each message to take until that fails or the stream ends. An edge that
// pauses for too long has failed with ErrSilent. The time that take needs is not held against it.
func Receive[T any](ctx context.Context, open func(context.Context) (grpc.ServerStreamingClient[T], error), take func(*T) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(streamPatience, func() { cancel(ErrSilent) })
	defer silence.Stop()
	stream, err := open(ctx)
	for err == nil {
		var message *T
		if message, err = stream.Recv(); err == nil {
			silence.Stop()
			if err := take(message); err != nil {
				return err
			}
			silence.Reset(streamPatience)
		}
	}
	switch {
	case errors.Is(err, io.EOF):
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	}
	return inWords(err)
}
