package listener

import (
	"context"
	"errors"
	"net"
	"time"

	"golang.org/x/time/rate"

	"github.com/covey-cdn/covey/internal/socket"
)

// listenProxied yields connections that have the client's address, and no PROXY protocol header left to read.
// The header of a sender that is not trusted stays in the stream, as a bad request.
func (s *Server) listenProxied(port net.Listener) net.Listener {
	warning := rate.Sometimes{Interval: time.Minute}
	greet := func(conn *socket.Conn, l *stagedListener) {
		stop := context.AfterFunc(l.open, func() { conn.Close() })
		err := conn.ReadProxyHeader(s.cfg.Limits.HeaderTimeout)
		if stop(); err == nil {
			l.yield(accepted{conn: conn})
			return
		}
		if _, broke := errors.AsType[net.Error](err); !broke {
			warning.Do(func() { s.cfg.Logger.Warn("bad PROXY protocol header", "from", conn.RemoteAddr(), "error", err) })
		}
		conn.Close()
	}
	return s.stage(port, func(conn net.Conn, l *stagedListener) {
		if s.cfg.IsProxy(conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr()) {
			go greet(conn.(*socket.Conn), l)
		} else {
			l.yield(accepted{conn: conn})
		}
	})
}
