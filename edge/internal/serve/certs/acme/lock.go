package acme

import (
	"context"
	"crypto/rand"
	"maps"
	"sync"
	"time"

	"github.com/covey-cdn/covey/internal/wait"
)

// A lock is a lease from every edge that can be reached, so two edges exclude
// each other if there is any edge that both reach. In a partition each side may
// order a certificate, which wastes an order and harms nothing.
const (
	leaseTime  = 30 * time.Second
	renewEvery = leaseTime / 3
	retryEvery = time.Second
)

// leases are those that this edge has granted.
type leases struct {
	mu     sync.Mutex
	byName map[string]lease
}

type lease struct {
	holder  string
	expires time.Time
}

// grant gives or extends a lease, unless another holder has it.
func (l *leases) grant(name, holder string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(l.byName, func(_ string, old lease) bool { return now.After(old.expires) })
	if old, ok := l.byName[name]; ok && old.holder != holder {
		return false
	}
	if l.byName == nil {
		l.byName = make(map[string]lease)
	}
	l.byName[name] = lease{holder, now.Add(leaseTime)}
	return true
}

func (l *leases) release(name, holder string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byName[name].holder == holder {
		delete(l.byName, name)
	}
}

// heldLocks has the function that releases each lock which this edge holds.
type heldLocks struct {
	mu     sync.Mutex
	byName map[string]func()
}

func (h *heldLocks) swap(name string, release func()) (old func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.byName == nil {
		h.byName = make(map[string]func())
	}
	old = h.byName[name]
	if h.byName[name] = release; release == nil {
		delete(h.byName, name)
	}
	return old
}

func (s *sharedStorage) Lock(ctx context.Context, name string) error {
	for {
		if locked, err := s.TryLock(ctx, name); locked || err != nil {
			return err
		}
		if err := wait.For(ctx, retryEvery); err != nil {
			return err
		}
	}
}

func (s *sharedStorage) TryLock(ctx context.Context, name string) (bool, error) {
	c := call{Name: name, Holder: rand.Text()}
	// All ask in the same order, so that one of two rivals wins.
	edges := s.peers.all()
	for i, addr := range edges {
		if !s.lease(ctx, addr, c) || ctx.Err() != nil {
			s.release(edges[:i+1], c)
			return false, ctx.Err()
		}
	}
	holding, stop := context.WithCancel(s.life)
	var renewing sync.WaitGroup
	renewing.Go(func() { s.renew(holding, c) })
	s.held.swap(name, func() {
		stop()
		renewing.Wait()
		s.release(s.peers.all(), c)
	})
	return true, nil
}

func (s *sharedStorage) Unlock(_ context.Context, name string) error {
	if release := s.held.swap(name, nil); release != nil {
		release()
	}
	return nil
}

// RenewLockLease replaces the embedded storage's, which would look for a lock
// file. Leases here renew themselves.
func (*sharedStorage) RenewLockLease(context.Context, string, time.Duration) error { return nil }

func (s *sharedStorage) renew(holding context.Context, c call) {
	for wait.For(holding, renewEvery) == nil {
		eachPeer(s.peers.all(), func(addr string) { s.lease(holding, addr, c) })
	}
}

// lease is false only if the edge at addr says that another has the lock.
func (s *sharedStorage) lease(ctx context.Context, addr string, c call) bool {
	if addr == s.peers.self {
		return s.leases.grant(c.Name, c.Holder)
	}
	reply, err := s.peers.call(ctx, addr, opLease, c)
	return err != nil || !reply.Refused
}

func (s *sharedStorage) release(edges []string, c call) {
	eachPeer(edges, func(addr string) {
		if addr == s.peers.self {
			s.leases.release(c.Name, c.Holder)
		} else {
			_, _ = s.peers.call(s.life, addr, opRelease, c) // or it expires
		}
	})
}
