package shield

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"

	"github.com/covey-cdn/covey/api"
)

type everySecond struct{}

func (everySecond) Beat() time.Duration { return time.Second }
func (everySecond) Patience() int32     { return 3 }

// A pipe is both ends of a call.
type pipe struct {
	ctx      context.Context
	messages chan *api.FetchResponse
}

type callersEnd struct {
	grpc.ClientStream
	pipe
}

func (e callersEnd) Recv() (*api.FetchResponse, error) {
	select {
	case m := <-e.messages:
		return m, nil
	case <-e.ctx.Done():
		return nil, e.ctx.Err()
	}
}

type shieldsEnd struct {
	grpc.ServerStream
	pipe
}

func (e shieldsEnd) Context() context.Context { return e.ctx }

func (e shieldsEnd) Send(m *api.FetchResponse) error {
	e.messages <- m
	return nil
}

func open(t *testing.T) (*receiver[api.FetchResponse], shieldsEnd) {
	p := pipe{messages: make(chan *api.FetchResponse, 1)}
	in, err := call(t.Context(), everySecond{}, func(ctx context.Context, _ *api.FetchRequest, _ ...grpc.CallOption) (api.ShieldService_FetchClient, error) {
		p.ctx = ctx
		return callersEnd{pipe: p}, nil
	}, nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(in.close)
	return in, shieldsEnd{pipe: p}
}

func TestOnlyAWaitForASilentEdgeEndsACall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in, _ := open(t)
		time.Sleep(time.Hour) // Nobody reads.
		began := time.Now()
		if _, err := in.next(); !errors.Is(err, errSilent) || time.Since(began) != 3*time.Second {
			t.Errorf("the wait ended after %v with %v", time.Since(began), err)
		}
	})
}

func TestASlowOriginIsNotTakenForASilentEdge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in, stream := open(t)
		go func() {
			_ = answer(everySecond{}, slog.Default(), stream, func(out *sender[api.FetchResponse]) error {
				time.Sleep(time.Minute + time.Millisecond)
				return out.send(&api.FetchResponse{Head: &api.ResponseHead{Status: http.StatusOK}})
			})
		}()
		if m, err := awaitFinal(in, nil); err != nil || m.Head.Status != http.StatusOK {
			t.Errorf("got %v, %v", m, err)
		}
	})
}
