package main

import (
	"fmt"
	"strings"
	"testing"
)

// longTailLog has one favourite in two requests of three, and 200 other objects of 100 KiB that come round four times.
func longTailLog(t *testing.T) string {
	var lines strings.Builder
	for i := range 2400 {
		object := 0
		if i%3 == 0 {
			object = 1 + i/3%200
		}
		fmt.Fprintf(&lines, `192.0.2.1 - - [17/May/2015:10:05:03 +0000] "GET /%d.png HTTP/1.1" 200 102400`+"\n", object)
	}
	return saveFile(t, t.TempDir(), "access.log", lines.String())
}

func TestTheVerdictSizesMemoryAndDisk(t *testing.T) {
	log := longTailLog(t)
	runHere(t, "sim", "--log", log).
		expect(t, 0, "one edge is enough, with 32 MiB", "With disks: 1 edge with 1.0 MiB of memory and 32 MiB of disk")
	runHere(t, "sim", "--log", log, "--edge-disk", "16MiB").expect(t, 0, "With disks: 2 edges with 512 KiB of memory and 16 MiB of disk")
}

func TestSimModelsADisk(t *testing.T) {
	sim := []string{"sim", "--log", longTailLog(t), "--edges", "1", "--cache", "1MiB"}
	runHere(t, append(sim, "--disk", "50%,64MiB", "--compare")...).
		expect(t, 0, "1.0 MiB in memory and the size shown on disk", "from disk", "written", "lru on disk", "sharding by URL")
	runHere(t, append(sim, "--disk", "64MiB", "--json")...).expect(t, 0, `"disk_size":67108864`, `"disk_objects":201`, `"disk_hit_ratio":0.2`)
	runHere(t, append(sim, "--disk", "lots")...).expect(t, 2, "--disk: ")
	runHere(t, append(sim, "--disk", "5%", "--capacity", "objects")...).expect(t, 2, "--disk counts bytes")
	runHere(t, append(sim, "--edge-disk", "500")...).expect(t, 2, "--edge-disk must be")
}
