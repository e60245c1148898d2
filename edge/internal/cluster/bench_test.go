package cluster

import (
	"fmt"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
)

// BenchmarkPurgeOfATag times a durable purge to its last acknowledgement, with
// the tag on 100,000 objects across four edges.
func BenchmarkPurgeOfATag(b *testing.B) {
	c := newCluster(b, 4, durable(b), func(cfg *config.Config) { cfg.Memory = 256 << 20 })
	for b.Loop() {
		b.StopTimer()
		for i := range 100_000 {
			c.edges[i%4].fill(b, fmt.Sprint("a.test/", i), "body", "tag")
		}
		b.StartTimer()
		if out := c.purge(byTag, "tag"); len(out.Acknowledged) != 4 || c.edges[3].serves("a.test/99999") {
			b.Fatalf("reply = %v", out)
		}
	}
}
