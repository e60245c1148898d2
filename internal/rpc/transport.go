package rpc

import (
	"context"
	"net"

	"google.golang.org/grpc/credentials"

	"github.com/covey-cdn/covey/internal/socket"
)

// Package socket's reads and writes spare the runtime a thread's wake-up each.
func lean(conn net.Conn, err error) (net.Conn, error) {
	if err != nil {
		return nil, err
	}
	return leanSocket(conn), nil
}

func leanSocket(conn net.Conn) *socket.Conn {
	sock := socket.New(conn, pingInterval+pingTimeout)
	sock.ReadAhead = true
	return sock
}

type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) { return lean(l.Listener.Accept()) }

func connect(ctx context.Context, addr string) (net.Conn, error) {
	return lean(new(net.Dialer).DialContext(ctx, "tcp", addr))
}

// gathering is TLS that makes one system call for a batch of frames, and not one for each 16 KiB.
type gathering struct {
	credentials.TransportCredentials
}

func (g gathering) ClientHandshake(ctx context.Context, authority string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	secure, info, err := g.TransportCredentials.ClientHandshake(ctx, authority, raw)
	return gather(secure, raw), info, err
}

func (g gathering) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	secure, info, err := g.TransportCredentials.ServerHandshake(raw)
	return gather(secure, raw), info, err
}

func (g gathering) Clone() credentials.TransportCredentials {
	return gathering{g.TransportCredentials.Clone()}
}

func gather(secure, raw net.Conn) net.Conn {
	if sock := socket.Beneath(raw); sock != nil && secure != nil {
		return sock.Gathering(secure)
	}
	return secure
}
