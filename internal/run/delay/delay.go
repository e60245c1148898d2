// Package delay is a TCP proxy on loopback that stands for a long way, which can be cut, hung and healed. It adds
// latency only: bandwidth, loss and slow start are not modelled.
package delay

import (
	"context"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/internal/wait"
)

// Proxy passes each connection to one of its targets, as a TCP balancer does. It is safe for concurrent use.
type Proxy struct {
	ln        net.Listener
	targets   func() []string
	roundTrip atomic.Int64
	life      context.Context
	stop      context.CancelFunc
	work      sync.WaitGroup

	mu sync.Mutex
	// open ends when the way is cut, and with it every connection.
	open context.Context
	cut  context.CancelFunc
	// flowing is closed, except while the way is hung.
	flowing chan struct{}
}

// Start listens on a free loopback port. A new connection costs a round trip, as a TCP handshake does, and goes to
// any of the targets that accepts it.
func Start(targets func() []string, roundTrip time.Duration) (*Proxy, error) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	p := &Proxy{ln: ln, targets: targets, flowing: make(chan struct{})}
	p.life, p.stop = context.WithCancel(context.Background())
	p.open, p.cut = context.WithCancel(p.life)
	close(p.flowing)
	p.SetRoundTrip(roundTrip)
	p.work.Go(p.accept)
	return p, nil
}

// Addr returns the address to connect to.
func (p *Proxy) Addr() string { return p.ln.Addr().String() }

// SetRoundTrip changes the delay, also of open connections.
func (p *Proxy) SetRoundTrip(d time.Duration) { p.roundTrip.Store(int64(d)) }

// Cut closes every connection, and each new one, until Heal.
func (p *Proxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut()
}

// Hang delivers nothing until Heal, and tells neither end.
func (p *Proxy) Hang() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.hung() {
		p.flowing = make(chan struct{})
	}
}

// Heal ends a cut or a hang. What was held back is delivered.
func (p *Proxy) Heal() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.open.Err() != nil {
		p.open, p.cut = context.WithCancel(p.life)
	}
	if p.hung() {
		close(p.flowing)
	}
}

func (p *Proxy) hung() bool {
	select {
	case <-p.flowing:
		return false
	default:
		return true
	}
}

// Close ends the proxy and its connections.
func (p *Proxy) Close() {
	p.stop()
	p.ln.Close()
	p.work.Wait()
}

func (p *Proxy) accept() {
	for {
		client, err := p.ln.Accept()
		if err != nil {
			return
		}
		p.mu.Lock()
		open := p.open
		p.mu.Unlock()
		p.work.Go(func() { p.connect(open, client) })
	}
}

func (p *Proxy) connect(ctx context.Context, client net.Conn) {
	defer client.Close()
	if p.await(ctx, time.Now().Add(time.Duration(p.roundTrip.Load()))) != nil {
		return
	}
	targets := p.targets()
	for _, i := range rand.Perm(len(targets)) {
		server, err := new(net.Dialer).DialContext(ctx, "tcp", targets[i])
		if err != nil {
			continue
		}
		defer server.Close()
		defer context.AfterFunc(ctx, func() { client.Close(); server.Close() })()
		var directions sync.WaitGroup
		directions.Go(func() { p.carry(ctx, server, client) })
		p.carry(ctx, client, server)
		directions.Wait()
		return
	}
}

// await returns nil once it is time and the way is not hung.
func (p *Proxy) await(ctx context.Context, due time.Time) error {
	_ = wait.For(ctx, time.Until(due))
	p.mu.Lock()
	flowing := p.flowing
	p.mu.Unlock()
	_ = wait.On(ctx, flowing)
	return ctx.Err()
}

type chunk struct {
	data []byte
	due  time.Time
}

// carry keeps reading while earlier chunks are on their way. The end of the stream takes as long as they do.
func (p *Proxy) carry(ctx context.Context, to, from net.Conn) {
	const chunkSize, maxChunks = 32 << 10, 1024
	inFlight := make(chan chunk, maxChunks)
	p.work.Go(func() {
		defer close(inFlight)
		buffer := make([]byte, chunkSize)
		for err := error(nil); err == nil; {
			var n int
			n, err = from.Read(buffer)
			inFlight <- chunk{append([]byte(nil), buffer[:n]...), time.Now().Add(time.Duration(p.roundTrip.Load() / 2))}
		}
	})
	for c := range inFlight {
		if p.await(ctx, c.due) != nil {
			continue
		}
		if _, err := to.Write(c.data); err != nil {
			from.Close()
		}
	}
	_ = to.(*net.TCPConn).CloseWrite() // It fails only if the connection has ended already.
}
