package origin

import (
	"net"
	"sync"
	"time"
)

// spareLife is shorter than the time that common servers allow for a connection's first request.
const spareLife = 4 * time.Second

// spare is a connection that closes unless it is soon written to. The transport keeps one that it dialled for a
// request which then found another. An origin's timeout for the first request would run out on it, and a
// request sent just then gets that timeout's 400 or 408.
type spare struct {
	net.Conn
	expiry *time.Timer
	used   sync.Once
}

func closeIfUnused(conn net.Conn) net.Conn {
	return &spare{Conn: conn, expiry: time.AfterFunc(spareLife, func() { conn.Close() })}
}

func (s *spare) Write(p []byte) (int, error) {
	s.used.Do(func() {
		if !s.expiry.Stop() {
			s.Close() // Too late: nothing may be sent, so that the request can go on another connection.
		}
	})
	return s.Conn.Write(p)
}
