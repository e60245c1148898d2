package cores

import (
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestWantEndsTheConfinement(t *testing.T) {
	slack := func() time.Duration {
		nanoseconds, _ := unix.PrctlRetInt(unix.PR_GET_TIMERSLACK, 0, 0, 0, 0)
		return time.Duration(nanoseconds)
	}
	runtime.SetDefaultGOMAXPROCS()
	all, before := runtime.GOMAXPROCS(0), slack()
	confine(true)
	cores, confinedSlack := runtime.GOMAXPROCS(0), slack()
	Want()
	if cores != 1 || runtime.GOMAXPROCS(0) != all {
		t.Errorf("of %d cores, it had %d and then %d", all, cores, runtime.GOMAXPROCS(0))
	}
	// Without the privilege, a test that is linked with C keeps its slack.
	if after := slack(); confinedSlack != before && confinedSlack != calmSlack || after != before && after != usualSlack {
		t.Errorf("a slack of %v became %v and then %v", before, confinedSlack, after)
	}
}
