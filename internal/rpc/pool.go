package rpc

import (
	"context"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
)

// Pool keeps one connection to each node that has been called.
type Pool struct {
	dialer Dialer

	mu    sync.Mutex
	conns map[string]*grpc.ClientConn // nil once closed
}

// NewPool returns an empty pool, which must be closed.
func NewPool(d Dialer) *Pool {
	return &Pool{dialer: d, conns: map[string]*grpc.ClientConn{}}
}

// Conn returns the connection to addr. If there can be none, calls on the
// result fail with the cause.
func (p *Pool) Conn(addr string) grpc.ClientConnInterface {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conns == nil {
		return broken{status.Error(codes.Unavailable, "this node is shutting down")}
	}
	conn := p.conns[addr]
	if conn == nil {
		var err error
		if conn, err = p.dialer.Dial(addr); err != nil {
			return broken{status.Error(codes.Unavailable, err.Error())}
		}
		p.conns[addr] = conn
	}
	return conn
}

// Retain closes the connections to all but the given members.
func (p *Pool) Retain(members []*api.Member) {
	keep := make(map[string]bool, len(members))
	for _, m := range members {
		keep[m.GetGrpcAddress()] = true
	}
	var unused []*grpc.ClientConn
	p.mu.Lock()
	for addr, conn := range p.conns {
		if !keep[addr] {
			unused = append(unused, conn)
			delete(p.conns, addr)
		}
	}
	p.mu.Unlock()
	for _, conn := range unused {
		conn.Close()
	}
}

// Close ends every connection.
func (p *Pool) Close() {
	p.mu.Lock()
	conns := p.conns
	p.conns = nil
	p.mu.Unlock()
	for _, conn := range conns {
		conn.Close()
	}
}

// Control makes a call to the first of the coordinators that is available.
func Control[Reply any](p *Pool, coordinators []*api.Member, call func(api.ControlServiceClient) (Reply, error)) (Reply, error) {
	var reply Reply
	err := status.Error(codes.Unavailable, "no coordinator can be reached")
	for _, m := range coordinators {
		reply, err = call(api.NewControlServiceClient(p.Conn(m.GetGrpcAddress())))
		if status.Code(err) != codes.Unavailable {
			return reply, err
		}
		err = status.Errorf(codes.Unavailable, "coordinator %s is unavailable: %s", m.GetId(), status.Convert(err).Message())
	}
	return reply, err
}

type broken struct{ err error }

func (b broken) Invoke(context.Context, string, any, any, ...grpc.CallOption) error { return b.err }

func (b broken) NewStream(context.Context, *grpc.StreamDesc, string, ...grpc.CallOption) (grpc.ClientStream, error) {
	return nil, b.err
}
