package origin

import (
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyAConnectionThatWasNeverUsedExpires(t *testing.T) {
	for _, used := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			ours, theirs := net.Pipe()
			conn := closeIfUnused(ours)
			defer conn.Close()
			go func() { _, _ = io.Copy(io.Discard, theirs) }()
			if used {
				_, _ = io.WriteString(conn, "first request")
			}
			time.Sleep(2 * spareLife)
			if _, err := io.WriteString(conn, "request"); (err == nil) != used {
				t.Errorf("used before: %v; a later write gave %v", used, err)
			}
		})
	}
}
