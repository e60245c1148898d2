//go:build slow

package edge_test

import "testing"

func TestThousandPurgesRaceWithFillsAndReads(t *testing.T) { racePurges(t, 1000) }
