// Package inherit carries listening sockets across a restart: from systemd, or
// from the program that this process ran before. While no server accepts from
// such a socket, clients wait in its backlog and none is refused.
package inherit

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	// firstActivated is the descriptor at which systemd's sockets begin.
	firstActivated = 3
	// keptVariable lists the descriptors that Exec passes on. systemd's own
	// variable cannot, since the first descriptors are taken by then.
	keptVariable = "LISTEN_COVEY_FDS"
)

// unclaimed holds the inherited sockets that no server has asked for yet.
var unclaimed struct {
	sync.Mutex
	tcp []*net.TCPListener
	udp []*net.UDPConn
}

// Adopt takes charge of the sockets that the process was started with.
func Adopt() error {
	unclaimed.Lock()
	defer unclaimed.Unlock()
	keeper, predecessor = adoptLine(keeperVariable), adoptLine(predecessorVariable)
	for _, fd := range descriptors() {
		file := os.NewFile(uintptr(fd), "socket")
		ln, _ := net.FileListener(file)
		packets, _ := net.FilePacketConn(file)
		file.Close()
		if tcp, ok := ln.(*net.TCPListener); ok {
			unclaimed.tcp = append(unclaimed.tcp, tcp)
		} else if udp, ok := packets.(*net.UDPConn); ok {
			unclaimed.udp = append(unclaimed.udp, udp)
		} else {
			return fmt.Errorf("inherited descriptor %d is neither a TCP nor a UDP socket", fd)
		}
	}
	return nil
}

// descriptors clears the variables that it reads, so that no later program trusts them.
func descriptors() (fds []int) {
	if os.Getenv("LISTEN_PID") == strconv.Itoa(os.Getpid()) {
		count, _ := strconv.ParseUint(os.Getenv("LISTEN_FDS"), 10, 16)
		for i := range int(count) {
			fds = append(fds, firstActivated+i)
		}
	}
	for field := range strings.FieldsSeq(os.Getenv(keptVariable)) {
		if fd, err := strconv.Atoi(field); err == nil && fd >= firstActivated {
			fds = append(fds, fd)
		}
	}
	for _, name := range []string{"LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES", keptVariable} {
		os.Unsetenv(name)
	}
	return fds
}

// TCP returns the inherited listener on addr, or nil.
func TCP(addr string) *net.TCPListener { return claim(&unclaimed.tcp, addr, (*net.TCPListener).Addr) }

// UDP returns the inherited socket on addr, or nil.
func UDP(addr string) *net.UDPConn { return claim(&unclaimed.udp, addr, (*net.UDPConn).LocalAddr) }

func claim[S *net.TCPListener | *net.UDPConn](sockets *[]S, addr string, addrOf func(S) net.Addr) S {
	unclaimed.Lock()
	defer unclaimed.Unlock()
	i := slices.IndexFunc(*sockets, func(s S) bool { return sameAddress(addr, addrOf(s).String()) })
	if i < 0 {
		return nil
	}
	found := (*sockets)[i]
	*sockets = slices.Delete(*sockets, i, i+1)
	return found
}

// sameAddress takes all ways to write "every interface" as one, as net.Listen does.
func sameAddress(a, b string) bool {
	x, errX := net.ResolveTCPAddr("tcp", a)
	y, errY := net.ResolveTCPAddr("tcp", b)
	everywhere := func(ip net.IP) bool { return ip == nil || ip.IsUnspecified() }
	return errX == nil && errY == nil && x.Port == y.Port && (x.IP.Equal(y.IP) || everywhere(x.IP) && everywhere(y.IP))
}

// CloseUnclaimed closes the inherited sockets that are left, and names them.
func CloseUnclaimed() (addrs []string) {
	unclaimed.Lock()
	defer unclaimed.Unlock()
	for _, tcp := range unclaimed.tcp {
		addrs = append(addrs, "tcp "+tcp.Addr().String())
		tcp.Close()
	}
	for _, udp := range unclaimed.udp {
		addrs = append(addrs, "udp "+udp.LocalAddr().String())
		udp.Close()
	}
	unclaimed.tcp, unclaimed.udp = nil, nil
	return addrs
}

// Kept is a set of sockets that stay open when their servers close them.
type Kept []int

// Keep holds sockets open for Exec.
func Keep(sockets []syscall.Conn) (Kept, error) {
	var kept Kept
	for _, socket := range sockets {
		var duplicate int
		var dupErr error
		raw, err := socket.SyscallConn()
		if err == nil {
			// Not the socket's File, whose Fd would make it block while it still serves.
			err = raw.Control(func(fd uintptr) { duplicate, dupErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, firstActivated) })
		}
		if err = cmp.Or(err, dupErr); err != nil {
			kept.Close()
			return nil, fmt.Errorf("keep a socket open: %w", err)
		}
		kept = append(kept, duplicate)
	}
	return kept, nil
}

// Close lets the sockets go.
func (k Kept) Close() {
	for _, fd := range k {
		_ = unix.Close(fd)
	}
}

// Exec runs program in place of this one, with the same process ID, arguments
// and sockets. It returns only if it fails.
func (k Kept) Exec(program string) error {
	env := os.Environ()
	passed := slices.Clone(k)
	if keeper != nil {
		line, err := Keep([]syscall.Conn{keeper})
		if err != nil {
			return err
		}
		passed, env = append(passed, line...), append(env, keeperVariable+"="+numbers(line))
	}
	for _, fd := range passed {
		if _, err := unix.FcntlInt(uintptr(fd), unix.F_SETFD, 0); err != nil {
			return fmt.Errorf("pass a socket on: %w", err)
		}
	}
	err := syscall.Exec(program, os.Args, append(env, keptVariable+"="+numbers(k)))
	return fmt.Errorf("run %s: %w", program, err)
}

func numbers(fds []int) string { return strings.Trim(fmt.Sprint(fds), "[]") }
