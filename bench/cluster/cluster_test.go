//go:build docker

package main

import (
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/covey-cdn/covey/loadgen/pageset"
)

// The Compose file as users run it, through each fault once. It asserts what
// is right or wrong; how fast the cluster recovers is for the experiments.
func TestComposeClusterServesThroughScalingAndFaults(t *testing.T) {
	const image = "covey-test"
	ctx, dir := t.Context(), t.TempDir()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	_, err := output(exec.CommandContext(ctx, "../../packaging/image.sh", image))
	must(err)
	set, err := pageset.Generate(pageset.Recipe{Categories: 4, Sites: 5, MaxSize: 8 << 10, Seed: 1})
	must(err)
	s, err := newStudy(options{
		composeFile: "../../docker-compose.yml", image: image, report: filepath.Join(dir, "report.html"),
		rate: 10, minute: 8 * time.Second,
	}, set)
	must(err)
	defer s.close()

	must(s.withCluster(ctx, 2, nil, func(c *cluster) error {
		_, err := c.startTraffic(ctx)
		must(err)
		defer c.reportTraffic("Load")
		_, err = c.phase(ctx, "scaling", 0, func() error {
			must(c.scaleTo(ctx, 4))
			must(c.scaleTo(ctx, 3))
			must(c.coordinators[0].do(ctx, "kill"))
			must(c.coordinators[0].do(ctx, "start"))
			return c.settle(ctx)
		})
		must(err)
		return c.partitionAndPurge(ctx)
	}))
	must(s.publish("Test"))
}
