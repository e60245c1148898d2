package h2

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/http2"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
)

func TestMalformedRequestsCostOnlyTheirStream(t *testing.T) {
	c := connect(t, testConfig(untilCancelled))
	id := uint32(1)
	for _, fields := range [][]string{
		line("GET", "/hit/1", "Upper", "x"),
		line("GET", "/hit/1", "a b", "x"),
		line("GET", "/hit/1", "a", "x\r\nb: y"),
		line("GET", "/hit/1", "connection", "close"),
		line("GET", "/hit/1", "transfer-encoding", "chunked"),
		line("GET", "/hit/1", "te", "gzip"),
		line("GET", "/hit/1", "content-length", "1"),
		line("GET", "/hit/1", "content-length", "+0"),
		line("GET", "/hit/1", "host", "other.test"),
		line("GET", "/hit/1", ":path", "/hit/2"),
		line("GET", "/hit/1", ":status", "200"),
		line("GET", "/a HTTP/1.1"),
		line("GET", "http://b.test/"),
		line("GET", "*"),
		line("GET", ""),
		line("GET /", "/"),
		line("CONNECT", "/"),
		{":method", "GET", ":path", "/", ":authority", "a.test"},
		{":method", "GET", ":scheme", "http", ":path", "/", ":authority", "user@a.test"},
		{":method", "GET", ":scheme", "http", "a", "b", ":path", "/"},
	} {
		t.Log(fields)
		c.headers(id, true, fields...)
		c.wantReset(id, http2.ErrCodeProtocol)
		id += 2
	}
	c.get(id, "/%zz")
	c.wantStatus(id, "400")
	c.get(id+2, "/", "big", strings.Repeat("x", 9<<10))
	c.wantStatus(id+2, "431")
	c.get(id+4, "/hit/1")
	c.wantStatus(id+4, "200")
}

func TestStreamErrors(t *testing.T) {
	for name, test := range map[string]struct {
		code  http2.ErrCode
		write func(*frameClient)
	}{
		"body beyond its length": {http2.ErrCodeProtocol, func(c *frameClient) {
			c.post(1, "content-length", "1")
			c.must(c.WriteData(1, false, []byte("ab")))
		}},
		"body short of its length": {http2.ErrCodeProtocol, func(c *frameClient) {
			c.post(1, "content-length", "3")
			c.must(c.WriteData(1, true, []byte("ab")))
		}},
		"body beyond the window": {http2.ErrCodeFlowControl, func(c *frameClient) {
			c.post(1)
			for range streamReceiveWindow/maxFrameSize + 1 {
				c.must(c.WriteData(1, false, pattern[:maxFrameSize]))
			}
		}},
		"trailers that do not end": {http2.ErrCodeProtocol, func(c *frameClient) { c.post(1); c.headers(1, false, "a", "b") }},
		"data after the end":       {http2.ErrCodeStreamClosed, func(c *frameClient) { c.get(1, "/"); c.must(c.WriteData(1, true, nil)) }},
		"window overflow":          {http2.ErrCodeFlowControl, func(c *frameClient) { c.get(1, "/"); c.must(c.WriteWindowUpdate(1, maxWindow)) }},
	} {
		t.Run(name, func(t *testing.T) {
			c := connect(t, testConfig(untilCancelled))
			test.write(c)
			c.wantReset(1, test.code)
			c.barrier()
		})
	}
}

func TestConnectionErrors(t *testing.T) {
	for name, test := range map[string]struct {
		code  http2.ErrCode
		write func(*frameClient)
	}{
		"even stream":        {http2.ErrCodeProtocol, func(c *frameClient) { c.get(2, "/") }},
		"reused stream":      {http2.ErrCodeStreamClosed, func(c *frameClient) { c.get(1, "/hit/0"); c.get(1, "/") }},
		"data on idle":       {http2.ErrCodeProtocol, func(c *frameClient) { c.must(c.WriteData(1, true, nil)) }},
		"reset of idle":      {http2.ErrCodeProtocol, func(c *frameClient) { c.must(c.WriteRSTStream(1, 0)) }},
		"window overflow":    {http2.ErrCodeFlowControl, func(c *frameClient) { c.must(c.WriteWindowUpdate(0, maxWindow)) }},
		"oversized frame":    {http2.ErrCodeFrameSize, func(c *frameClient) { c.must(c.WriteData(1, true, pattern[:maxFrameSize+1])) }},
		"undecodable":        {http2.ErrCodeCompression, func(c *frameClient) { c.must(c.WriteRawFrame(http2.FrameHeaders, 4, 1, []byte{0x80})) }},
		"padding over block": {http2.ErrCodeProtocol, func(c *frameClient) { c.must(c.WriteRawFrame(http2.FrameHeaders, 12, 1, []byte{9})) }},
	} {
		t.Run(name, func(t *testing.T) {
			c := connect(t, testConfig(untilCancelled))
			test.write(c)
			c.wantGoAway(test.code)
			c.wantClosed()
		})
	}
}

func TestResponsesKeepToBothWindows(t *testing.T) {
	c := connect(t, testConfig(untilCancelled), window(10))
	want := func(n int) {
		t.Helper()
		if got := c.barrier(); got != n {
			t.Fatalf("got %d bytes, want %d", got, n)
		}
	}
	c.get(1, "/hit/100000")
	want(10)
	c.must(c.WriteSettings(window(0))) // the stream's window is now -10
	c.must(c.WriteWindowUpdate(1, 15))
	want(5)
	c.must(c.WriteSettings(window(1 << 20)))
	want(initialWindow - 15)
	c.get(3, "/hit/7")
	want(0)
	c.must(c.WriteWindowUpdate(0, 1<<20))
	want(100_007 - initialWindow)
}

type countedOwner struct{ released atomic.Int32 }

func (l *countedOwner) Release() { l.released.Add(1) }

func TestOwnerIsHeldUntilTheBodyIsSentOrGivenUp(t *testing.T) {
	cfg, owner := testConfig(untilCancelled), new(countedOwner)
	cfg.Hit = func(r *fastpath.Request, w *fastpath.Response) bool { w.Owner = owner; return sizedHit(r, w) }
	c := connect(t, cfg, window(10))
	want := func(n int32) {
		t.Helper()
		if c.barrier(); owner.released.Load() != n {
			t.Fatalf("%d owners released, want %d", owner.released.Load(), n)
		}
	}
	c.get(1, "/hit/10")
	c.get(3, "/hit/20")
	c.get(5, "/hit/20")
	want(1)
	c.must(c.WriteWindowUpdate(3, 10))
	want(2)
	c.must(c.WriteRSTStream(5, http2.ErrCodeCancel))
	want(3)
}

func TestOrderOfResponses(t *testing.T) {
	const large, medium = "/hit/2000000", "/hit/100000"
	for name, test := range map[string]struct {
		want  []uint32
		write func(*frameClient)
	}{
		"small passes large": {[]uint32{3, 1}, func(c *frameClient) { c.get(1, large); c.get(3, medium) }},
		"by urgency": {[]uint32{5, 3, 1}, func(c *frameClient) {
			c.get(1, "/hit/1", "priority", "u=7")
			c.get(3, medium)
			c.get(5, large, "priority", "i, u=0, other=x")
		}},
		"one by one": {[]uint32{1, 3}, func(c *frameClient) { c.get(1, medium, "priority", "u=3"); c.get(3, "/hit/1", "priority", "u=3") }},
		"incremental": {[]uint32{3, 1}, func(c *frameClient) {
			c.get(1, medium, "priority", "u=3, i")
			c.get(3, "/hit/1", "priority", "u=3, i")
		}},
		"none starves": {[]uint32{3, 1}, func(c *frameClient) { c.get(1, large, "priority", "u=3"); c.get(3, medium, "priority", "u=3") }},
		"updated": {[]uint32{3, 1}, func(c *frameClient) {
			c.get(1, medium)
			c.get(3, large)
			c.must(c.WritePriorityUpdate(3, "u=1"))
		}},
		"updated in advance": {[]uint32{3, 1}, func(c *frameClient) {
			c.must(c.WritePriorityUpdate(3, "u=1"))
			c.get(1, medium)
			c.get(3, large, "priority", "u=7")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			c := connect(t, testConfig(untilCancelled), window(0))
			c.must(c.WriteWindowUpdate(0, 1<<30))
			test.write(c)
			c.must(c.WriteSettings(window(1 << 30)))
			if got := c.endOrder(len(test.want)); !slices.Equal(got, test.want) {
				t.Errorf("finished in the order %v, want %v", got, test.want)
			}
		})
	}
}

func TestDrainLosesNoRequest(t *testing.T) {
	c := connect(t, testConfig(untilCancelled), window(0))
	c.get(1, "/hit/5")
	c.barrier()
	done := make(chan error)
	go func() { done <- c.server.Shutdown(context.Background()) }()

	if f := await[*http2.GoAwayFrame](c); f.LastStreamID != maxStreamID {
		t.Fatalf("the warning names stream %d", f.LastStreamID)
	}
	ping := await[*http2.PingFrame](c)
	c.get(3, "/hit/5") // as if it had crossed the warning
	c.must(c.WritePing(true, ping.Data))
	if f := await[*http2.GoAwayFrame](c); f.LastStreamID != 3 || f.ErrCode != http2.ErrCodeNo {
		t.Fatalf("got %+v", f)
	}
	c.post(5)
	c.must(c.WriteData(5, true, []byte("ignored")))
	c.must(c.WriteSettings(window(100)))
	if got := c.endOrder(2); !slices.Equal(got, []uint32{1, 3}) {
		t.Errorf("finished %v", got)
	}
	c.wantClosed()
	c.conn.Close()
	if err := <-done; err != nil {
		t.Error(err)
	}
}
