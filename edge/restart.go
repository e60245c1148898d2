package edge

import (
	"context"
	"errors"
	"net"
	"time"
)

// yieldGrace is how long new clients are kept waiting for the requests under way, before those are left to finish
// beside the successor.
const yieldGrace = 500 * time.Millisecond

// Yield is Drain for an edge that another process is to replace. It returns once that can have the edge's ports, disk
// and name. If no request is under way by then, the edge is closed and finish is nil. Otherwise finish waits for them,
// until ctx ends, and closes the edge. What they write is reported to the edge that gives successor's other end to Succeed.
func (e *Edge) Yield(ctx context.Context, successor net.Conn) (finish func() error, err error) {
	e.withdraw(ctx)
	stopped := make(chan error, 1)
	go func() {
		peersStopped := make(chan error, 1)
		go func() { peersStopped <- e.private.Shutdown(ctx) }()
		err := errors.Join(e.public.Shutdown(ctx), <-peersStopped)
		e.cluster.Writes.AwaitPredecessor(ctx)
		stopped <- err
	}()
	select {
	case err := <-stopped:
		e.cluster.Leave(ctx)
		return nil, errors.Join(err, e.Close())
	case <-time.After(yieldGrace):
	}
	e.reloading.Lock()
	e.stopProbing()
	e.reloading.Unlock()
	e.cluster.Writes.PassWritesTo(successor)
	e.cluster.Leave(ctx)
	e.public.Yield()
	return func() error { return errors.Join(<-stopped, e.Close()) }, e.store.Close()
}

// Succeed invalidates what is written through the edge that this one replaces, until that closes the connection.
func (e *Edge) Succeed(predecessor net.Conn) { e.cluster.Writes.TakeWritesFrom(predecessor) }
