package origin

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/covey-cdn/covey/internal/config"
)

const okay = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"

// scripted is an origin that gives each connection's requests these responses in turn, and hangs up on the next.
func scripted(t *testing.T, responses ...string) config.Origin {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { ln.Close() })
	go func() {
		for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
			go func() {
				defer conn.Close()
				for in, left := bufio.NewReader(conn), responses; ; left = left[1:] {
					req, err := http.ReadRequest(in)
					if err != nil || len(left) == 0 {
						return
					}
					_, _ = io.Copy(io.Discard, req.Body)
					_, _ = io.WriteString(conn, left[0])
				}
			}()
		}
	}()
	return config.Origin{Scheme: "http", Host: ln.Addr().String()}
}

// age makes it seem that the idle connections have been so for longer.
func (c *Client) age(by time.Duration) {
	c.conns.mu.Lock()
	defer c.conns.mu.Unlock()
	for _, cn := range c.conns.idle {
		cn.dialed, cn.answered, cn.expires = cn.dialed.Add(-by), cn.answered.Add(-by), cn.expires.Add(-by)
	}
}

func TestConnectionIsNotUsedWhenTheOriginMayBeClosingIt(t *testing.T) {
	for _, c := range []struct {
		announced, method string
		idle              time.Duration
		reused            int64
	}{
		{"timeout=60", "POST", 30 * time.Second, 1},
		{"timeout=60", "GET", 59 * time.Second, 0},
		{`max=9, Timeout="1"`, "GET", 500 * time.Millisecond, 0},
		{"timeout=0", "GET", 0, 0},
		{"timeout=60, max=0", "GET", 0, 0},
		{"timeout=soon", "GET", time.Minute, 1},
		{"", "POST", surelyOpen, 0},
		{"", "GET", idleTimeout, 0},
	} {
		client := newClient(t, 4)
		p := newPool(t, client, nil, scripted(t, strings.Replace(okay, "\r\n", "\r\nKeep-Alive: "+c.announced+"\r\n", 1), okay))
		expect(t, p, "ok")
		client.age(c.idle)
		got, err := ask(t, p, c.method, nil)
		if _, reused := client.connections(); got != "ok" || reused != c.reused {
			t.Errorf("%+v: got %q and %v, with %d reuses", c, got, err, reused)
		}
	}
}

func TestRequestThatCrossesAGoodbyeCostsNoRetry(t *testing.T) {
	for _, script := range [][]string{{okay}, {okay, "HTTP/1.1 408 Request Timeout\r\nConnection: close\r\n\r\n"}} {
		p := newPool(t, newClient(t, 4), func(s *config.Site) { s.OriginRetries = 0 }, scripted(t, script...))
		for range 3 {
			expect(t, p, "ok")
		}
	}
}

func TestStrayBytesAreNeverTheNextResponse(t *testing.T) {
	const stray = "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nstray"
	for _, c := range []struct{ method, first, late string }{
		{"GET", okay + stray, ""},
		{"HEAD", "HTTP/1.1 200 OK\r\nContent-Length: 43\r\n\r\n", stray},
		{"GET", "HTTP/1.1 204 No Content\r\nContent-Length: 43\r\n\r\n", stray},
		{"GET", "HTTP/1.1 304 Not Modified\r\nTransfer-Encoding: chunked\r\n\r\n", stray},
	} {
		p := newPool(t, newClient(t, 4), nil, scripted(t, c.first, c.late))
		for range 2 {
			if got, err := ask(t, p, c.method, nil); got == "stray" || err != nil {
				t.Errorf("%q: got %q and %v", c.first, got, err)
			}
		}
		if _, reused := p.client.connections(); reused > 0 {
			t.Errorf("%q: the connection was used again", c.first)
		}
	}
}

func TestSpareConnectionSoonExpires(t *testing.T) {
	p := newPool(t, newClient(t, 4), nil, scripted(t))
	c, err := dial(t.Context(), &p.servers[0].endpoint)
	if err != nil {
		t.Fatal(err)
	}
	defer c.close()
	if !c.meets(notExpiring, c.dialed) || c.meets(anyOpen, c.dialed.Add(spareLife)) {
		t.Errorf("it lasts for %v", c.expires.Sub(c.dialed))
	}
}

func TestBodyIsSentToAnOriginThatIgnoresExpect(t *testing.T) {
	t.Parallel()
	req, _ := http.NewRequestWithContext(t.Context(), http.MethodPut, "/", strings.NewReader("body"))
	req.Header.Set("Expect", "100-continue")
	resp, err := newPool(t, newClient(t, 4), nil, scripted(t, okay)).RoundTrip(req)
	if err != nil {
		t.Fatal(err)
	}
	resp.Body.Close()
}

func TestNameIsFollowedWithinAMinute(t *testing.T) {
	for _, pause := range []time.Duration{time.Second, 40 * time.Second, time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			old := netip.MustParseAddr("192.0.2.1")
			answers := make(chan []netip.Addr, 1)
			n := &name{lookup: func(context.Context) ([]netip.Addr, error) {
				found := <-answers
				if answers <- found; found == nil {
					return nil, errors.New("the resolver is down")
				}
				return found, nil
			}}
			c := &conn{remote: old, dialed: time.Now()}
			for _, answer := range [][]netip.Addr{{old.Next(), old}, nil, {old}, {old.Next()}} {
				answers <- answer
				moved := len(answer) == 1 && answer[0] != old
				for changed := time.Now(); time.Since(changed) < 2*time.Minute; {
					time.Sleep(pause)
					if used := n.leadsTo(t.Context(), c); !used && !moved || used && moved && time.Since(changed) >= time.Minute {
						t.Fatalf("asking every %v: %v after the answer became %v, used is %t", pause, time.Since(changed), answer, used)
					}
					synctest.Wait()
				}
				<-answers
			}
		})
	}
}

// FuzzResponse holds the reader of responses to net/http's, wherever that finds a length or chunks.
func FuzzResponse(f *testing.F) {
	f.Add(okay)
	f.Add("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: A\r\nKeep-Alive: timeout=5, max=1\r\n\r\n2\r\nok\r\n0\r\nA: 1\r\n\r\n")
	f.Add("HTTP/1.0 304 \r\nContent-Length : 2, 2\r\nConnection: keep-alive\r\n\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		in := bufio.NewReader(strings.NewReader(text))
		resp, err := readHead(in) //nolint:bodyclose // it has none yet
		if err != nil || resp.StatusCode < http.StatusOK {
			return
		}
		if timeout, _ := keepAlive(resp.Header); timeout < 0 || timeout > idleTimeout {
			t.Errorf("the idle timeout is %v", timeout)
		}
		if _, err = frame(resp, http.MethodGet); err != nil || strings.Contains(text, " :") || strings.Contains(text, "\t:") {
			return
		}
		theirs, err := http.ReadResponse(bufio.NewReader(strings.NewReader(text)), nil) //nolint:bodyclose // it is a string
		if err == nil && (theirs.StatusCode != resp.StatusCode || theirs.ContentLength != resp.ContentLength) {
			t.Errorf("status %d and length %d, but net/http finds %d and %d", resp.StatusCode, resp.ContentLength, theirs.StatusCode, theirs.ContentLength)
		}
	})
}
