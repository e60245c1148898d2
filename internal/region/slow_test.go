//go:build slow

package region_test

import (
	"fmt"
	"testing"
	"time"
)

func TestTenThousandPurgesRaceWithFetches(t *testing.T) {
	racePurges(t, 10_000, 100, 80*time.Millisecond)
}

func TestManySeedsOfFaults(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", 100+seed), func(t *testing.T) {
			t.Parallel()
			seededFaults(t, 100+seed, 30)
		})
	}
}
