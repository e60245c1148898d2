package inherit

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// A process that cannot Exec yet starts its successor as a child, and stays as the keeper of that one and all later
// ones. A child has a line to the keeper and one to the process that it replaces, whose descriptors these name.
// A keeper may be of any earlier version than its child.
const (
	keeperVariable      = "KEEPER_OF_COVEY"
	predecessorVariable = "PREDECESSOR_OF_COVEY"
)

var keeper, predecessor *net.UnixConn

func adoptLine(variable string) *net.UnixConn {
	fd, err := strconv.Atoi(os.Getenv(variable))
	if os.Unsetenv(variable); err != nil || fd < firstActivated {
		return nil
	}
	line, _ := lineOf(fd)
	return line
}

func lineOf(fd int) (*net.UnixConn, error) {
	file := os.NewFile(uintptr(fd), "line")
	defer file.Close()
	conn, err := net.FileConn(file)
	line, _ := conn.(*net.UnixConn)
	return line, err
}

// NewLine returns a connection, and the descriptor of its other end for another process.
func NewLine() (near *net.UnixConn, far int, err error) {
	syscall.ForkLock.RLock()
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err == nil {
		unix.CloseOnExec(ends[0])
		unix.CloseOnExec(ends[1])
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, 0, os.NewSyscallError("socketpair", err)
	}
	if near, err = lineOf(ends[0]); err != nil {
		_ = unix.Close(ends[1])
	}
	return near, ends[1], err
}

// Predecessor returns the line to the process that this one has replaced, or nil.
func Predecessor() net.Conn {
	if predecessor == nil {
		return nil
	}
	return predecessor
}

// HasKeeper reports whether this process is a keeper's child.
func HasKeeper() bool { return keeper != nil }

// AwaitKeeper returns when the keeper has ended. It never writes.
func AwaitKeeper() { _, _ = keeper.Read(make([]byte, 1)) }

// An Estate is what a process leaves to a successor that starts beside it.
type Estate struct {
	// Line is the far end of a NewLine, and becomes the successor's Predecessor.
	Line    int
	Sockets Kept
}

func (e Estate) descriptors() Kept { return append(Kept{e.Line}, e.Sockets...) }

// Close lets this process's descriptors go.
func (e Estate) Close() { e.descriptors().Close() }

// GiveToKeeper asks the keeper to start a successor.
func (e Estate) GiveToKeeper() error {
	_, _, err := keeper.WriteMsgUnix([]byte{0}, unix.UnixRights(e.descriptors()...), nil)
	return err
}

// Child is a server that this process keeps.
type Child struct {
	*os.Process
	line *net.UnixConn
}

// Start runs program as a child, with this one's arguments and the estate.
func (e Estate) Start(program string) (*Child, error) {
	line, far, err := NewLine()
	if err != nil {
		return nil, err
	}
	defer Kept{far}.Close()
	files := []uintptr{0, 1, 2, uintptr(far)}
	var numbered []int
	for _, fd := range e.descriptors() {
		numbered, files = append(numbered, len(files)), append(files, uintptr(fd))
	}
	env := append(os.Environ(), keeperVariable+"="+strconv.Itoa(firstActivated),
		predecessorVariable+"="+numbers(numbered[:1]), keptVariable+"="+numbers(numbered[1:]))
	pid, err := syscall.ForkExec(program, os.Args, &syscall.ProcAttr{Env: env, Files: files})
	if err != nil {
		line.Close()
		return nil, fmt.Errorf("run %s: %w", program, err)
	}
	process, err := os.FindProcess(pid)
	return &Child{process, line}, err
}

// AwaitEstate returns what the child gives to its keeper, or false if it ends without that.
func (c *Child) AwaitEstate() (Estate, bool) {
	const mostDescriptors, descriptorSize = 64, 4
	control := make([]byte, unix.CmsgSpace(mostDescriptors*descriptorSize))
	_, n, _, _, err := c.line.ReadMsgUnix(make([]byte, 1), control)
	if err != nil {
		return Estate{}, false
	}
	messages, _ := unix.ParseSocketControlMessage(control[:n])
	for _, message := range messages {
		if fds, _ := unix.ParseUnixRights(&message); len(fds) > 0 {
			return Estate{fds[0], fds[1:]}, true
		}
	}
	return Estate{}, false
}

// ErrTerminated is the end of a child that got SIGTERM or SIGINT before it could handle them.
var ErrTerminated = errors.New("it was told to stop while it started")

// AwaitExit returns an error unless the child ends with code 0.
func (c *Child) AwaitExit() error {
	defer c.line.Close()
	state, err := c.Wait()
	if err != nil || state.Success() {
		return err
	}
	if signal := state.Sys().(syscall.WaitStatus).Signal(); signal == syscall.SIGTERM || signal == syscall.SIGINT {
		return ErrTerminated
	}
	return errors.New(state.String())
}
