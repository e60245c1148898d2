package region

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/rpc"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	// headStart is how long one address is tried alone, so that a silent one delays the rest only a little.
	headStart = 250 * time.Millisecond
	// maxTried bounds the addresses of one search. The next draws others.
	maxTried = 8
)

var errSilent = errors.New("silent for longer than region_timeout")

// A session is a connection to one node of a region, which is probed for as long as it lasts.
type session struct {
	address string
	conn    *grpc.ClientConn
	life    context.Context
	end     context.CancelCauseFunc
	health  atomic.Pointer[Health]
}

// whole reports whether the node can pass on any call, and is going to stay.
func (s *session) whole() bool {
	r := s.health.Load().Report
	return r.HasLeader && r.Edges > 0 && !r.Leaving
}

func (l *Link) search() (*session, error) { return l.searchWhile(l.life) }

// searchWhile tries the region's addresses in random order, which spreads the callers over its nodes. It returns the
// first whole session, or else any, or else what was wrong with each address.
func (l *Link) searchWhile(ctx context.Context) (best *session, _ error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	addresses, failures := l.resolve(ctx)
	type attempt struct {
		session *session
		err     error
	}
	ended := make(chan attempt)
	for running := 0; running > 0 || len(addresses) > 0 && ctx.Err() == nil; {
		var next <-chan time.Time
		if len(addresses) > 0 && ctx.Err() == nil {
			go func(address string) {
				s, err := l.connect(ctx, address)
				ended <- attempt{s, describe(l.name, address, err)}
			}(addresses[0])
			running, addresses, next = running+1, addresses[1:], time.After(headStart)
		}
		select {
		case <-next:
		case a := <-ended:
			if running--; a.session == nil {
				failures = append(failures, a.err)
			} else if best = better(best, a.session); best.whole() {
				cancel()
			} else {
				defer time.AfterFunc(l.w.Beat(), cancel).Stop() // A silent address must not keep the region down.
			}
		}
	}
	if best != nil {
		return best, nil
	}
	slices.SortFunc(failures, func(a, b error) int { return strings.Compare(a.Error(), b.Error()) })
	return nil, searchError(failures)
}

// better returns one of two sessions, and ends the other. The first may be nil.
func better(a, b *session) *session {
	if a == nil {
		return b
	}
	if !a.whole() && b.whole() {
		a, b = b, a
	}
	b.end(nil)
	return a
}

// resolve looks names up at each search, since their answers change.
func (l *Link) resolve(ctx context.Context) (addresses []string, failures []error) {
	ctx, cancel := context.WithTimeout(ctx, l.w.timeout)
	defer cancel()
	var mu sync.Mutex
	var lookups sync.WaitGroup
	for _, address := range l.addresses {
		lookups.Go(func() {
			host, port, _ := net.SplitHostPort(address)
			ip, err := netip.ParseAddr(host)
			ips := []netip.Addr{ip}
			if err != nil {
				ips, err = l.w.o.lookup(ctx, "ip", host)
			}
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				failures = append(failures, err)
			}
			for _, ip := range ips {
				addresses = append(addresses, net.JoinHostPort(ip.Unmap().String(), port))
			}
		})
	}
	lookups.Wait()
	rand.Shuffle(len(addresses), func(i, j int) { addresses[i], addresses[j] = addresses[j], addresses[i] })
	return addresses[:min(len(addresses), maxTried)], failures
}

// connect returns once the node has answered a probe. ctx bounds only that.
func (l *Link) connect(ctx context.Context, address string) (*session, error) {
	conn, err := rpc.DialRegion(l.name, l.w.o.Identity, address)
	if err != nil {
		return nil, err
	}
	s, answered := &session{address: address, conn: conn}, make(chan struct{}, 1)
	s.life, s.end = context.WithCancelCause(l.life)
	var silence atomic.Int32
	l.w.work.Go(func() {
		defer conn.Close()
		for range wait.Ticks(s.life, l.w.Beat()) {
			if silence.Add(1) > l.w.Patience() {
				s.end(errSilent)
			}
		}
	})
	l.w.work.Go(func() {
		s.end(s.probe(l.w, func() {
			silence.Store(0)
			wait.Signal(answered)
		}))
	})
	select {
	case <-answered:
		return s, nil
	case <-ctx.Done():
		s.end(ctx.Err())
	case <-s.life.Done():
	}
	return nil, context.Cause(s.life)
}

// probe always has a read under way, so that it sees at once when the connection breaks.
func (s *session) probe(w *World, answered func()) error {
	stream, err := api.NewRegionServiceClient(s.conn).Probe(s.life)
	if err != nil {
		return err
	}
	sent := make(chan time.Time, 1)
	w.work.Go(func() {
		for {
			select {
			case sent <- time.Now():
				_ = stream.Send(&api.ProbeRequest{Region: w.name}) // If it fails, Recv tells why.
			default: // The last is still unanswered.
			}
			if wait.For(s.life, w.Beat()) != nil {
				return
			}
		}
	})
	for {
		report, err := stream.Recv()
		if err != nil {
			return err
		}
		select {
		case at := <-sent:
			s.health.Store(&Health{Address: s.address, RoundTrip: time.Since(at), Report: report})
			answered()
		default:
			return errors.New("it answered a probe that was not sent")
		}
	}
}

// A searchError is the failures of a region's addresses.
type searchError []error

func (e searchError) Unwrap() []error { return e }

func (e searchError) Error() string {
	if len(e) == 0 {
		return "it has no address"
	}
	return strings.ReplaceAll(errors.Join(e...).Error(), "\n", "; ")
}

// A settingError is a failure that only an operator can mend.
type settingError struct{ error }

func isMisconfigured(err error) bool {
	_, is := errors.AsType[settingError](err)
	return is
}

// describe names the cause of a failure at one address. gRPC gives a handshake's error only as text.
func describe(region, address string, err error) error {
	if err == nil {
		return nil
	}
	text := status.Convert(err).Message()
	has := func(parts ...string) bool {
		return slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(text, part) })
	}
	switch code := status.Code(err); {
	case has("signed by unknown authority", "tls: unknown certificate authority", "tls: bad certificate"):
		return settingError{fmt.Errorf("%s has another secret; all regions need the same one", address)}
	case code == codes.NotFound:
		return settingError{fmt.Errorf("%s is not in region %s: %s", address, region, text)}
	case code == codes.FailedPrecondition:
		return settingError{fmt.Errorf("%s refuses this node: %s", address, text)}
	case code == codes.PermissionDenied, code == codes.Unimplemented, has("x509: ", "does not look like a TLS handshake"):
		return settingError{fmt.Errorf("%s is not a region port; it must lead to a node's region_listen, with TLS passed through", address)}
	case has("connection refused"):
		return fmt.Errorf("%s refuses connections", address)
	case has("EOF", "connection reset", "broken pipe"):
		return fmt.Errorf("%s closed the connection", address)
	}
	return fmt.Errorf("%s: %s", address, text)
}
