package listener

import (
	"context"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/covey-cdn/covey/internal/wait"
)

const (
	// arrivalGrace bounds a shutdown's wait for first requests, since a browser
	// also opens connections that it never uses.
	arrivalGrace = time.Second
	arrivalPause = 10 * time.Millisecond
)

// arrivals are the TCP connections that have yet to begin a request. The HTTP
// servers drop those at shutdown, and their clients would not try again.
type arrivals struct {
	// waiting is keyed by the pointer that LocalAddr returns, which is the same
	// through every wrapper of a connection.
	waiting sync.Map
	settled chan struct{}
	finish  func()
}

func newArrivals() *arrivals {
	settled := make(chan struct{})
	return &arrivals{settled: settled, finish: sync.OnceFunc(func() { close(settled) })}
}

func (a *arrivals) add(conn net.Conn)    { a.waiting.Store(conn.LocalAddr(), nil) }
func (a *arrivals) remove(conn net.Conn) { a.waiting.Delete(conn.LocalAddr()) }

// track is for http.Server.ConnState.
func (a *arrivals) track(conn net.Conn, state http.ConnState) {
	if state == http.StateActive {
		a.remove(conn)
	}
}

func (a *arrivals) none() bool {
	for range a.waiting.Range {
		return false
	}
	return true
}

// settle waits for the arrivals, once the ports are closed. It looks twice, for
// those that are between the port and the table, or the table and their server.
func (a *arrivals) settle(ctx context.Context) {
	defer a.finish()
	ctx, cancel := context.WithTimeout(ctx, arrivalGrace)
	defer cancel()
	for {
		wasEmpty := a.none()
		if wait.For(ctx, arrivalPause) != nil || wasEmpty && a.none() {
			return
		}
	}
}
