package cores

import (
	"os"
	"strconv"
	"syscall"
	"time"
)

// setSlack lets the kernel end each thread's sleeps that much late.
func setSlack(slack time.Duration) {
	if _, _, errno := syscall.AllThreadsSyscall(syscall.SYS_PRCTL, syscall.PR_SET_TIMERSLACK, uintptr(slack), 0); errno == 0 {
		return
	}
	// A binary that is linked with C cannot do that. This way needs CAP_SYS_NICE, and only CPU is lost without it.
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		_ = os.WriteFile("/proc/"+thread.Name()+"/timerslack_ns", strconv.AppendInt(nil, int64(slack), 10), 0)
	}
}
