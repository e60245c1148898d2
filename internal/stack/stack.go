// Package stack spares busy goroutines the cost of growing their stacks.
package stack

import "runtime"

// Grow gives a new goroutine a stack that will do for a request or a TLS write,
// while there are no frames to move. Doubling it on the way down costs several
// times more.
//
//go:noinline
func Grow() {
	var room [10 << 10]byte
	runtime.KeepAlive(&room)
}
