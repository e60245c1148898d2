package acme

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"maps"
	"strings"
	"sync"
	"time"

	"github.com/caddyserver/certmagic"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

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

// A region that is cut off from one before it leaves an order to that one for a while, so that only a long partition
// wastes an order.
const (
	// firstOrderPatience also covers regions that start together, and have yet to link.
	firstOrderPatience = 10 * time.Second
	// longestPatience is for a renewal. It is also as long as one region can hold up the others, as it would if it
	// could not reach the authority.
	longestPatience = time.Hour
	// issueLock and a host name make the lock that certmagic holds while it orders and stores a certificate.
	issueLock = "issue_cert_"
)

// reach is which other regions have a say in a lock.
type reach int

const (
	// earlierRegions must grant it, and the later ones if they answer.
	earlierRegions reach = iota
	answeringRegions
	noRegions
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
	var patience time.Duration
	host, issuing := strings.CutPrefix(name, issueLock)
	if issuing {
		patience = s.patience(ctx, host)
	}
	for began := time.Now(); ; {
		r := earlierRegions
		if waited := time.Since(began); waited >= longestPatience+leaseTime {
			r = noRegions
		} else if waited >= patience {
			r = answeringRegions
		}
		if s.tryLock(ctx, name, r) {
			break
		}
		if err := wait.For(ctx, retryEvery); err != nil {
			return err
		}
	}
	if issuing {
		// This edge may have missed a renewal. certmagic looks at the files again before it orders.
		folder := certmagic.StorageKeys.CertsSitePrefix(s.issuer, host)
		s.fetchFromEdges(ctx, folder)
		s.fetchFromRegions(ctx, folder)
	}
	return nil
}

// patience is how long an order waits for a region that does not answer. It leaves most of a certificate's life.
func (s *sharedStorage) patience(ctx context.Context, host string) time.Duration {
	text, _ := s.FileStorage.Load(ctx, certmagic.StorageKeys.SiteCert(s.issuer, host))
	if block, _ := pem.Decode(text); block != nil {
		if cert, err := x509.ParseCertificate(block.Bytes); err == nil {
			return min(time.Until(cert.NotAfter)/4, longestPatience)
		}
	}
	return firstOrderPatience
}

func (s *sharedStorage) TryLock(ctx context.Context, name string) (bool, error) {
	if s.tryLock(ctx, name, answeringRegions) {
		return true, nil
	}
	return false, ctx.Err()
}

func (s *sharedStorage) tryLock(ctx context.Context, name string, r reach) bool {
	c := call{Name: name, Holder: rand.Text()}
	// All ask in the same order, so that one of two rivals wins.
	for _, region := range s.allRegions() {
		granted := true
		if region.Link == nil {
			granted, r = s.leaseEdges(ctx, c), max(r, answeringRegions)
		} else if r != noRegions {
			reply, err := region.call(ctx, opLease, c)
			// Where acme is off, there is no one to wait for.
			granted = !reply.Refused && (err == nil || r != earlierRegions || status.Code(err) == codes.Unimplemented)
		}
		if !granted || ctx.Err() != nil {
			s.releaseBefore(region.Name, c)
			return false
		}
	}
	holding, stop := context.WithCancel(s.life)
	var renewing sync.WaitGroup
	renewing.Go(func() { s.renew(holding, c) })
	s.held.swap(name, func() {
		stop()
		renewing.Wait()
		s.release(s.peers.all(), c)
		s.eachOtherRegion(func(region Region) { _, _ = region.call(s.life, opRelease, c) }) // or it expires
	})
	return true
}

// leaseEdges takes a lease from each edge of this region, or from none.
func (s *sharedStorage) leaseEdges(ctx context.Context, c call) bool {
	edges := s.peers.all()
	for i, addr := range edges {
		if !s.lease(ctx, addr, c) || ctx.Err() != nil {
			s.release(edges[:i+1], c)
			return false
		}
	}
	return true
}

// releaseBefore gives back the leases of the regions before the one at which an attempt failed.
func (s *sharedStorage) releaseBefore(failed string, c call) {
	for _, region := range s.allRegions() {
		switch {
		case region.Name >= failed:
		case region.Link == nil:
			s.release(s.peers.all(), c)
		default:
			_, _ = region.call(s.life, opRelease, c) // or it expires
		}
	}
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
	abroad, stop := context.WithTimeout(holding, longestPatience)
	defer stop()
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for wait.For(abroad, renewEvery) == nil {
			s.eachOtherRegion(func(r Region) { _, _ = r.call(abroad, opRenew, c) }) // One that is away has no lease.
		}
	})
	for wait.For(holding, renewEvery) == nil {
		s.renewEdges(holding, c)
	}
	renewing.Wait()
}

func (s *sharedStorage) renewEdges(ctx context.Context, c call) {
	eachPeer(s.peers.all(), func(addr string) { s.lease(ctx, addr, c) })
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
