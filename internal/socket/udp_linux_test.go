package socket

import (
	"errors"
	"net"
	"os"
	"syscall"
	"testing"
)

func TestUDPReachesEachFamily(t *testing.T) {
	for name, ip := range map[string]net.IP{"IPv4": net.IPv4(127, 0, 0, 1), "IPv6": net.IPv6loopback} {
		t.Run(name, func(t *testing.T) {
			receiver, err := net.ListenUDP("udp", &net.UDPAddr{IP: ip})
			if err != nil {
				t.Skip(err)
			}
			defer receiver.Close()
			to := receiver.LocalAddr().(*net.UDPAddr)
			// A socket bound to no address is of both families.
			for _, from := range []net.IP{ip, nil} {
				conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: from})
				if err != nil {
					t.Fatal(err)
				}
				defer conn.Close()
				sender := UDP(conn).(*udpConn)
				if n, _, err := sender.WriteMsgUDP([]byte("packet"), nil, to); n != 6 || err != nil {
					t.Fatalf("from %v: sent %d bytes, %v", from, n, err)
				}
				got := make([]byte, 10)
				if n, _ := receiver.Read(got); string(got[:n]) != "packet" {
					t.Errorf("from %v: got %q", from, got[:n])
				}
				// QUIC finds a path's packet size by this error.
				_, _, err = sender.WriteMsgUDP(make([]byte, 1<<16), nil, to)
				if cause, ok := errors.AsType[*os.SyscallError](err); !ok || !errors.Is(cause, syscall.EMSGSIZE) {
					t.Errorf("from %v: an oversized packet gave %v", from, err)
				}
			}
		})
	}
}
