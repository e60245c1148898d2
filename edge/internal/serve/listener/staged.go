package listener

import (
	"context"
	"net"
)

// stagedListener yields a port's connections once their first exchange is over, so that a slow one holds up no other.
type stagedListener struct {
	net.Listener
	accepted chan accepted
	open     context.Context
	close    context.CancelFunc
}

type accepted struct {
	conn net.Conn
	err  error
}

// stage calls meet for each connection. That must not wait for the client, and may yield the connection later.
func (s *Server) stage(port net.Listener, meet func(net.Conn, *stagedListener)) net.Listener {
	l := &stagedListener{Listener: port, accepted: make(chan accepted)}
	l.open, l.close = context.WithCancel(context.Background())
	s.accepting.Go(func() {
		for l.open.Err() == nil {
			if conn, err := port.Accept(); err != nil {
				l.yield(accepted{err: err}) // net/http pauses after one that may pass
			} else {
				meet(conn, l)
			}
		}
	})
	return l
}

func (l *stagedListener) yield(a accepted) {
	select {
	case l.accepted <- a:
	case <-l.open.Done():
		if a.conn != nil {
			a.conn.Close()
		}
	}
}

func (l *stagedListener) Accept() (net.Conn, error) {
	select {
	case a := <-l.accepted:
		return a.conn, a.err
	case <-l.open.Done():
		return nil, net.ErrClosed
	}
}

func (l *stagedListener) Close() error {
	l.close()
	return l.Listener.Close()
}
