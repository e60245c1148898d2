package h2

import (
	"errors"
	"io"
	"net/http"
	"os"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
)

func TestFloodsEndTheConnection(t *testing.T) {
	for name, write := range map[string]func(c *frameClient, id uint32) error{
		"ping":            func(c *frameClient, _ uint32) error { return c.WritePing(false, [8]byte{}) },
		"settings":        func(c *frameClient, _ uint32) error { return c.WriteSettings() },
		"priority":        func(c *frameClient, id uint32) error { return c.WritePriority(id, http2.PriorityParam{}) },
		"priority update": func(c *frameClient, id uint32) error { return c.WritePriorityUpdate(id, "u=1") },
		"window update":   func(c *frameClient, _ uint32) error { return c.WriteWindowUpdate(0, 1) },
		"empty data":      func(c *frameClient, _ uint32) error { return c.WriteData(1, false, nil) },
		"unknown":         func(c *frameClient, _ uint32) error { return c.WriteRawFrame(0xee, 0, 0, nil) },
		"malformed":       func(c *frameClient, id uint32) error { c.get(id, ""); return nil },
		"rapid reset": func(c *frameClient, id uint32) error {
			c.get(id, "/")
			return c.WriteRSTStream(id, http2.ErrCodeCancel)
		},
		"provoked reset": func(c *frameClient, id uint32) error { c.get(id, "/"); return c.WriteWindowUpdate(id, 0) },
		"continuation": func(c *frameClient, id uint32) error {
			if id == 3 {
				return c.WriteHeaders(http2.HeadersFrameParam{StreamID: 3})
			}
			return c.WriteContinuation(3, false, nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := connect(t, testConfig(untilCancelled))
			c.post(1)
			for i := range uint32(2 * maxCredit) {
				c.must(write(c, 3+2*i))
			}
			c.wantGoAway(http2.ErrCodeEnhanceYourCalm)
		})
	}
}

func TestBusyClientIsNoFlood(t *testing.T) {
	c := connect(t, testConfig(untilCancelled))
	for i := range uint32(2 * maxCredit) {
		c.get(1+2*i, "/hit/1000")
		c.must(c.WriteWindowUpdate(0, 1000))
		c.must(c.WriteWindowUpdate(1+2*i, 1000))
		c.must(c.WritePing(false, [8]byte{}))
		if i%50 == 49 {
			c.endOrder(50)
		}
	}
	c.barrier()
}

func TestClientThatReadsInSmallPiecesIsNoFlood(t *testing.T) {
	const piece = 1024
	c := connect(t, testConfig(untilCancelled), window(1<<30))
	c.must(c.WriteWindowUpdate(0, 1<<30))
	c.get(1, "/hit/4000000")
	c.endOrder(1)
	for range 4_000_000 / piece {
		c.must(c.WriteWindowUpdate(0, piece))
		c.must(c.WriteWindowUpdate(1, piece))
	}
	c.barrier()
}

func TestStreamsAndHandlersAreBounded(t *testing.T) {
	cfg := testConfig(func(http.ResponseWriter, *http.Request) { <-t.Context().Done() })
	cfg.MaxStreams = 1
	c := connect(t, cfg)
	c.get(1, "/")
	c.get(3, "/")
	c.wantReset(3, http2.ErrCodeRefusedStream)
	// Resets free the streams, but their handlers run on.
	c.must(c.WriteRSTStream(1, http2.ErrCodeCancel))
	c.get(5, "/")
	c.must(c.WriteRSTStream(5, http2.ErrCodeCancel))
	c.get(7, "/")
	c.wantReset(7, http2.ErrCodeRefusedStream)
}

func TestClientThatNeverReadsIsHeldBackThenClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var answered atomic.Int64
		cfg := testConfig(untilCancelled)
		cfg.Hit = func(r *fastpath.Request, w *fastpath.Response) bool { answered.Add(1); return sizedHit(r, w) }
		c := connectInMemory(t, cfg)
		for i := range uint32(50_000) {
			c.get(1+2*i, "/hit/0")
		}
		if err := c.send(); !errors.Is(err, io.ErrClosedPipe) {
			t.Errorf("sending ended with %v", err)
		}
		const smallestAnswer = frameHeaderSize + 6
		if queued := answered.Load() * smallestAnswer; queued > maxQueued+batchSize {
			t.Errorf("%d bytes were queued", queued)
		}
	})
}

func TestTimeouts(t *testing.T) {
	bodyErr := make(chan error, 1)
	cfg := testConfig(func(_ http.ResponseWriter, r *http.Request) {
		_, err := io.ReadAll(r.Body)
		bodyErr <- err
	})
	for name, test := range map[string]struct {
		limit time.Duration
		run   func(*frameClient)
	}{
		"idle": {cfg.IdleTimeout, func(c *frameClient) {
			time.Sleep(cfg.IdleTimeout / 2)
			c.barrier() // pings do not keep a connection
			c.wantGoAway(http2.ErrCodeNo)
		}},
		"unfinished headers": {cfg.HeaderTimeout, func(c *frameClient) {
			c.must(c.WriteHeaders(http2.HeadersFrameParam{StreamID: 1}))
			c.wantClosed()
		}},
		"unfinished body": {cfg.StallTimeout, func(c *frameClient) {
			c.post(1)
			c.wantReset(1, http2.ErrCodeCancel)
			synctest.Wait()
			if err := <-bodyErr; !errors.Is(err, os.ErrDeadlineExceeded) {
				c.t.Errorf("the handler read %v", err)
			}
		}},
		"closed stream window": {cfg.StallTimeout, func(c *frameClient) {
			c.must(c.WriteSettings(window(0)))
			c.get(1, "/hit/1")
			c.wantReset(1, http2.ErrCodeCancel)
		}},
		"closed connection window": {cfg.StallTimeout, func(c *frameClient) {
			c.must(c.WriteSettings(window(1 << 20)))
			c.get(1, "/hit/100000")
			c.wantReset(1, http2.ErrCodeCancel)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := connectInMemory(t, cfg)
				start := time.Now()
				test.run(c)
				if took := time.Since(start); took < test.limit || took > test.limit+2*time.Second {
					t.Errorf("took %v, want %v", took, test.limit)
				}
			})
		})
	}
}

func TestSlowButSteadyClientIsServed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg := testConfig(untilCancelled)
		c := connectInMemory(t, cfg, window(1<<20))
		c.get(1, "/hit/70000", "priority", "u=0")
		c.get(3, "/hit/10", "priority", "u=7") // waits its turn all along
		received := c.barrier()
		for range 5 {
			time.Sleep(cfg.StallTimeout / 2)
			c.must(c.WriteWindowUpdate(0, 1000))
			received += c.barrier()
		}
		if received != 70_010 {
			t.Errorf("received %d bytes", received)
		}
	})
}
