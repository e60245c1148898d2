package listener

import (
	"errors"
	"fmt"
	"net"
	"syscall"

	"github.com/covey-cdn/covey/internal/inherit"
)

func bindTCP(addr string) (*net.TCPListener, error) {
	if ln := inherit.TCP(addr); ln != nil {
		return ln, nil
	}
	ln, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, bindError(addr, err)
	}
	return ln.(*net.TCPListener), nil
}

// bindPair binds one port number for both TCP and UDP.
func bindPair(addr string) (*net.TCPListener, *net.UDPConn, error) {
	const attempts = 20
	_, port, _ := net.SplitHostPort(addr)
	pickFree := port == "0" || port == ""
	for attempt := 1; ; attempt++ {
		tcp, err := bindTCP(addr)
		if err != nil {
			return nil, nil, err
		}
		if udp := inherit.UDP(addr); udp != nil {
			return tcp, udp, nil
		}
		udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(tcp.Addr().(*net.TCPAddr).AddrPort()))
		if err == nil {
			return tcp, udp, nil
		}
		tcp.Close()
		// A port that the kernel found free for TCP may be taken for UDP.
		if !pickFree || attempt == attempts {
			return nil, nil, bindError(addr+" (UDP, for HTTP/3)", err)
		}
	}
}

// bindError names the address once, followed by the cause alone.
func bindError(addr string, err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno
	} else if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	return fmt.Errorf("cannot listen on %s: %w", addr, err)
}
