package listener

import (
	"errors"
	"net"
	"os"
	"time"
)

// stallListener gives each accepted connection a write stall timeout.
type stallListener struct {
	*net.TCPListener
	stall time.Duration
}

func (l stallListener) Accept() (net.Conn, error) {
	tcp, err := l.AcceptTCP()
	if err != nil {
		return nil, err
	}
	return &conn{Conn: tcp, tcp: tcp, stall: l.stall}, nil
}

// conn fails a write that the client takes nothing of for the stall timeout.
type conn struct {
	net.Conn
	tcp   *net.TCPConn
	stall time.Duration
}

func (c *conn) Write(p []byte) (int, error) {
	written := 0
	for {
		_ = c.tcp.SetWriteDeadline(time.Now().Add(c.stall))
		n, err := c.tcp.Write(p[written:])
		written += n
		if n == 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
	}
}

// CloseWrite lets net/http deliver a refusal before it closes.
func (c *conn) CloseWrite() error { return c.tcp.CloseWrite() }
