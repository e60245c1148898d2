package shield

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"runtime/debug"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
)

// A link that works says nothing of the edge behind it, and an answer may take as long as the origin does. So the
// shield gives signs of life on each call, and the caller gives up on one that is silent for region_timeout.

var errSilent = errors.New("its edge has been silent for region_timeout")

// A pace is the time between signs of life, and how many may be missed.
type pace interface {
	Beat() time.Duration
	Patience() int32
}

// A receiver is the caller's end of a call. It is for one reader, but anyone may close it.
type receiver[T any] struct {
	caller context.Context
	ctx    context.Context
	cancel context.CancelCauseFunc
	stream grpc.ServerStreamingClient[T]
	world  pace

	mu      sync.Mutex
	timer   *time.Timer
	waiting bool
	beats   int32
}

// call returns a receiver, which must be closed, or an error.
func call[In, T any](ctx context.Context, world pace, method func(context.Context, *In, ...grpc.CallOption) (grpc.ServerStreamingClient[T], error), in *In) (*receiver[T], error) {
	r := &receiver[T]{caller: ctx, world: world}
	r.ctx, r.cancel = context.WithCancelCause(ctx)
	err := r.await(func() (err error) {
		r.stream, err = method(r.ctx, in)
		return err
	})
	if err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

func (r *receiver[T]) close() { r.cancel(nil) }

func (r *receiver[T]) next() (message *T, err error) {
	err = r.await(func() (err error) {
		message, err = r.stream.Recv()
		return err
	})
	return message, err
}

// await counts only the time spent waiting, since a reader may leave a body alone for long.
func (r *receiver[T]) await(step func() error) error {
	r.mu.Lock()
	if r.waiting, r.beats = true, 0; r.timer == nil {
		r.timer = time.AfterFunc(r.world.Beat(), r.beat)
	} else {
		r.timer.Reset(r.world.Beat())
	}
	r.mu.Unlock()
	err := step()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.waiting = false
	if r.timer.Stop(); err != nil && r.ctx.Err() != nil {
		return context.Cause(r.ctx)
	}
	return err
}

func (r *receiver[T]) beat() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.waiting {
		return
	}
	if r.beats++; r.beats >= r.world.Patience() {
		r.cancel(errSilent)
	} else {
		r.timer.Reset(r.world.Beat())
	}
}

// A sender is the shield's end of a call. It is safe for concurrent use.
type sender[T any] struct {
	mu     sync.Mutex
	stream grpc.ServerStreamingServer[T] // nil once the call has ended
}

func (s *sender[T]) send(message *T) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stream == nil {
		return context.Canceled
	}
	return s.stream.Send(message)
}

// answer gives signs of life while work runs. It returns as soon as the caller has left, though work may go on with a
// fetch that others depend on.
func answer[T any](world pace, log *slog.Logger, stream grpc.ServerStreamingServer[T], work func(*sender[T]) error) error {
	out, done := &sender[T]{stream: stream}, make(chan error, 1)
	go func() {
		defer func() {
			if cause := recover(); cause != nil {
				if cause != http.ErrAbortHandler { //nolint:errorlint // It is never wrapped.
					log.Error("panic in a call from another region", "panic", fmt.Sprint(cause), "stack", string(debug.Stack()))
				}
				done <- status.Error(codes.DataLoss, "the response broke off at the shield")
			}
		}()
		done <- work(out)
	}()
	defer func() {
		out.mu.Lock()
		defer out.mu.Unlock()
		out.stream = nil
	}()
	beats := time.NewTicker(world.Beat())
	defer beats.Stop()
	for {
		select {
		case err := <-done:
			return err
		case <-stream.Context().Done():
			return status.FromContextError(stream.Context().Err()).Err()
		case <-beats.C:
			_ = out.send(new(T)) // A call that has failed ends its context.
		}
	}
}

func linesOf(h http.Header) (lines []*api.FieldLine) {
	for name, values := range h {
		for _, value := range values {
			lines = append(lines, &api.FieldLine{Name: name, Value: []byte(value)})
		}
	}
	return lines
}

func headerOf(lines []*api.FieldLine) http.Header {
	h := make(http.Header, len(lines))
	for _, line := range lines {
		h[line.Name] = append(h[line.Name], string(line.Value))
	}
	return h
}
