package origin

import (
	"context"
	"slices"
	"sync"
	"time"
)

const (
	// idleTimeout is long, since a page's misses come in one burst, and the origin closes what it does not want.
	idleTimeout = 10 * time.Minute
	// spareLife is for a connection that was dialled for a request which then found another. It is shorter than
	// the time that common servers allow for a first request, whose end would meet one with a 400 or 408.
	spareLife = 4 * time.Second
	// surelyOpen is shorter than the idle timeout of any common server.
	surelyOpen = time.Second
	// sweepInterval is how often connections that have expired, or that the origin has closed, are let go.
	sweepInterval = 2 * time.Second
	// Only a system call tells the latter, so after its first sweep a connection is looked at more seldom.
	sweepsPerLook = 8
)

// connections holds the idle connections to all origins, and the requests that wait for one.
type connections struct {
	limit int

	mu       sync.Mutex
	idle     []*conn // the least recently used first
	waiting  []*waiter
	sweeping bool
}

// waiter takes whichever comes first: the connection dialled for it, or one that another request has done with.
type waiter struct {
	key   string
	fresh bool
	got   chan dialed
}

type dialed struct {
	conn *conn
	err  error
}

// need is how sure a request must be that the origin is not closing its connection just then.
type need int

const (
	anyOpen     need = iota // the request can be sent again
	notExpiring             // it cannot
	neverUsed               // it has failed on a used one
)

func (c *conn) meets(n need, now time.Time) bool {
	return now.Before(c.expires) && (n == anyOpen || !c.used() || c.announced > 0 || now.Sub(c.answered) < surelyOpen)
}

// get returns a connection that is the caller's until it closes it or puts it back.
func (cs *connections) get(ctx context.Context, to *endpoint, n need) (*conn, error) {
	for {
		var c *conn
		if n != neverUsed {
			c = cs.take(to.key)
		}
		if c == nil {
			var err error
			if c, err = cs.await(ctx, to, n == neverUsed); err != nil || !c.used() {
				return c, err
			}
		}
		if to.name.leadsTo(ctx, c) && c.meets(n, time.Now()) && c.quiet() {
			return c, nil
		}
		c.close()
	}
}

func (cs *connections) take(key string) *conn {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	for i, c := range slices.Backward(cs.idle) {
		if c.key == key {
			cs.idle = slices.Delete(cs.idle, i, i+1)
			return c
		}
	}
	return nil
}

func (cs *connections) await(ctx context.Context, to *endpoint, fresh bool) (*conn, error) {
	w := &waiter{key: to.key, fresh: fresh, got: make(chan dialed, 1)}
	cs.mu.Lock()
	cs.waiting = append(cs.waiting, w)
	cs.mu.Unlock()
	go func() {
		c, err := dial(context.WithoutCancel(ctx), to)
		if cs.withdraw(w) {
			w.got <- dialed{c, err}
		} else if err == nil {
			cs.put(c)
		}
	}()
	select {
	case d := <-w.got:
		return d.conn, d.err
	case <-ctx.Done():
	}
	if !cs.withdraw(w) {
		if d := <-w.got; d.err == nil {
			cs.put(d.conn)
		}
	}
	return nil, &connectError{context.Cause(ctx)}
}

// withdraw reports whether w was still waiting.
func (cs *connections) withdraw(w *waiter) bool {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	i := slices.Index(cs.waiting, w)
	if i >= 0 {
		cs.waiting = slices.Delete(cs.waiting, i, i+1)
	}
	return i >= 0
}

// put takes a connection that is ready for a request.
func (cs *connections) put(c *conn) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	for i, w := range cs.waiting {
		if w.key == c.key && (!w.fresh || !c.used()) {
			cs.waiting = slices.Delete(cs.waiting, i, i+1)
			w.got <- dialed{conn: c}
			return
		}
	}
	if cs.idle = append(cs.idle, c); len(cs.idle) > cs.limit {
		cs.idle[0].close()
		cs.idle = slices.Delete(cs.idle, 0, 1)
	}
	cs.sweepLater()
}

// sweepLater is called with the lock held.
func (cs *connections) sweepLater() {
	if !cs.sweeping && len(cs.idle) > 0 {
		cs.sweeping = true
		time.AfterFunc(sweepInterval, cs.sweep)
	}
}

func (cs *connections) sweep() {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	now := time.Now()
	cs.idle = slices.DeleteFunc(cs.idle, func(c *conn) bool {
		c.sweeps++
		spent := !c.meets(anyOpen, now) || (c.sweeps == 1 || c.sweeps%sweepsPerLook == 0) && !c.quiet()
		if spent {
			c.close()
		}
		return spent
	})
	cs.sweeping = false
	cs.sweepLater()
}

// close closes the idle connections, and each that is put back later.
func (cs *connections) close() {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	for _, c := range cs.idle {
		c.close()
	}
	cs.idle, cs.limit = nil, 0
}
