package listener

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	"golang.org/x/time/rate"

	"github.com/covey-cdn/covey/internal/socket"
)

var errTooManyConnections = errors.New("too many connections")

// admission holds the open connections of all ports to one limit.
type admission struct {
	limit   int64
	open    atomic.Int64
	log     *slog.Logger
	warning rate.Sometimes
}

func newAdmission(limit int, log *slog.Logger) *admission {
	return &admission{limit: int64(limit), log: log, warning: rate.Sometimes{Interval: time.Minute}}
}

func (a *admission) enter() bool {
	if a.open.Add(1) <= a.limit {
		return true
	}
	a.leave()
	a.warning.Do(func() { a.log.Warn("refusing connections: max_connections is reached", "limit", a.limit) })
	return false
}

func (a *admission) leave() { a.open.Add(-1) }

// quicTransport admits QUIC connections on udp.
func (a *admission) quicTransport(udp *net.UDPConn) *quic.Transport {
	return &quic.Transport{
		Conn: socket.UDP(udp),
		// Packets with forged senders must not be able to take the last places.
		VerifySourceAddress: func(net.Addr) bool { return a.open.Load() > a.limit/2 },
		ConnContext: func(ctx context.Context, _ *quic.ClientInfo) (context.Context, error) {
			if !a.enter() {
				return nil, errTooManyConnections
			}
			context.AfterFunc(ctx, a.leave)
			return ctx, nil
		},
	}
}

// tcpListener admits TCP connections, each as a *socket.Conn.
type tcpListener struct {
	net.Listener
	admission *admission
	arrivals  *arrivals
	stall     time.Duration
}

func (l tcpListener) Accept() (net.Conn, error) {
	for {
		tcp, err := l.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			<-l.arrivals.settled // the error ends the handshakes under way
		}
		if err != nil {
			return nil, err
		}
		if l.admission.enter() {
			conn := socket.New(tcp, l.stall)
			l.arrivals.add(tcp)
			conn.OnClose = func() {
				l.arrivals.remove(tcp)
				l.admission.leave()
			}
			return conn, nil
		}
		tcp.Close()
	}
}

// Close is no error on a port that Shutdown has closed already.
func (l tcpListener) Close() error {
	l.Listener.Close()
	return nil
}
