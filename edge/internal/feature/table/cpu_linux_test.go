//go:build postgres

package table_test

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"
)

// BenchmarkPage compares the CPU for a filtered, ordered page of 10,000 rows. Covey's is that of this whole process:
// the client, HTTP, and a peer hop for two requests in three. PostgreSQL's is that of its backend alone.
func BenchmarkPage(b *testing.B) {
	pg := startPostgres(b)
	pg.exec(catalogueSchema)
	origin := anonymous(pg, 1000)
	r := newRig(b, origin, tableRule("/items"))
	r.check(0, cataloguePage(0), nil)

	measure := func(name string, cpu func() time.Duration, ask func(n int) bool) {
		b.Run(name, func(b *testing.B) {
			before := cpu()
			for n := 0; b.Loop(); n++ {
				if !ask(n) {
					b.Fatalf("%v was not answered", cataloguePage(n))
				}
			}
			b.ReportMetric(float64((cpu()-before).Microseconds())/float64(b.N), "cpu-µs/op")
		})
	}
	measure("covey", ownCPU, func(n int) bool {
		_, status := r.viaEdge(n, cataloguePage(n))
		return strings.Contains(status, "; hit")
	})

	var backend int
	origin.roles[""].SetMaxOpenConns(1)
	if err := origin.roles[""].QueryRow("select pg_backend_pid()").Scan(&backend); err != nil {
		b.Fatal(err)
	}
	backendCPU := func() (spent time.Duration) {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/schedstat", backend))
		if _, scanErr := fmt.Sscan(string(stat), &spent); scanErr != nil {
			b.Fatal(err, scanErr)
		}
		return spent
	}
	askDatabase := func(n int) bool { return origin.outcome(cataloguePage(n)).status == http.StatusOK }
	measure("postgres", backendCPU, askDatabase)
	pg.exec("create index on items (price, id)")
	measure("postgres-indexed", backendCPU, askDatabase)
}

func ownCPU() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
