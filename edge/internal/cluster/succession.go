package cluster

import (
	"bufio"
	"context"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/encoding/protodelim"

	"github.com/covey-cdn/covey/api"
)

// successorPatience covers the successor's start as well as its answer.
const successorPatience = 30 * time.Second

// succession joins the processes before and after a restart. The earlier has left the cluster while it finishes its
// requests, so the later invalidates for it. Each message is an InvalidateRequest, and a byte says that it is done.
type succession struct {
	next atomic.Pointer[net.Conn]
	// asking is held for one message and its answer.
	asking sync.Mutex
	// earlierGone, unless nil, is closed when the predecessor has no more to say.
	earlierGone atomic.Pointer[chan struct{}]
}

// PassWritesTo has another process make this node's invalidations from now on.
func (v *Invalidator) PassWritesTo(successor net.Conn) { v.succession.next.Store(&successor) }

// passOn reports whether there is a successor, once that has made the purges. A table's copy is dropped, not changed.
func (v *Invalidator) passOn(purges []*api.Purge) bool {
	next := v.succession.next.Load()
	if next == nil {
		return false
	}
	v.succession.asking.Lock()
	defer v.succession.asking.Unlock()
	conn := *next
	_ = conn.SetDeadline(time.Now().Add(successorPatience))
	_, err := protodelim.MarshalTo(conn, &api.InvalidateRequest{Purges: purges})
	if err == nil {
		_, err = io.ReadFull(conn, make([]byte, 1))
	}
	if err != nil {
		conn.Close() // A late answer would be taken for the next.
		v.log.Warn("the successor did not hear of a write, and may serve the old body", "error", err)
	}
	return true
}

// TakeWritesFrom makes the invalidations that a predecessor passes on.
func (v *Invalidator) TakeWritesFrom(predecessor net.Conn) {
	gone := make(chan struct{})
	v.succession.earlierGone.Store(&gone)
	go func() {
		defer close(gone)
		defer predecessor.Close()
		for messages := bufio.NewReader(predecessor); ; {
			in := new(api.InvalidateRequest)
			if protodelim.UnmarshalFrom(messages, in) != nil {
				return
			}
			v.Invalidate(context.WithoutCancel(v.jobs.Life), in.Purges...)
			if _, err := predecessor.Write([]byte{0}); err != nil {
				return
			}
		}
	}()
}

// AwaitPredecessor waits until no earlier process needs this one.
func (v *Invalidator) AwaitPredecessor(ctx context.Context) {
	if gone := v.succession.earlierGone.Load(); gone != nil {
		select {
		case <-*gone:
		case <-ctx.Done():
		}
	}
}
