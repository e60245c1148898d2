package socket

import (
	"bufio"
	"bytes"
	"errors"
	"net"
	"time"

	"github.com/pires/go-proxyproto"
)

// ReadProxyHeader takes a PROXY protocol header from the start of the stream, if it has one: a health check or an
// HTTP proxy sends none. The library's own Conn would hide the TCP connection from this one.
func (c *Conn) ReadProxyHeader(timeout time.Duration) error {
	const usualHeader = 256
	_ = c.SetReadDeadline(time.Now().Add(timeout))
	reader := bufio.NewReaderSize(c.Conn, usualHeader)
	header, err := proxyproto.Read(reader)
	if err != nil && !errors.Is(err, proxyproto.ErrNoProxyProtocol) {
		return err
	}
	if header != nil && header.Command.IsProxy() {
		if client, _, isTCP := header.TCPAddrs(); isTCP {
			c.client = client
		}
	}
	ahead, _ := reader.Peek(reader.Buffered())
	c.unread = bytes.Clone(ahead)
	return c.SetReadDeadline(time.Time{})
}

// RemoteAddr is the client's address, which a proxy may have passed on.
func (c *Conn) RemoteAddr() net.Addr {
	if c.client != nil {
		return c.client
	}
	return c.Conn.RemoteAddr()
}
