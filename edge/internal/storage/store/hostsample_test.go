package store

import (
	"fmt"
	"math"
	"strings"
	"testing"
)

func TestDiskByHostWeighsABoundedSampleBySize(t *testing.T) {
	s := open(t, Config{Devices: disks(32*mib, t.TempDir(), t.TempDir())})
	want := map[string]float64{}
	for host, objects := range map[string]struct{ count, size int }{"many.test": {1500, 1000}, "few.test": {20, 200_000}} {
		for i := range objects.count {
			if put(t, s, draft(fmt.Sprint(host, "/", i), strings.Repeat("a", objects.size))); i%(1+100_000/objects.size) == 0 {
				s.write()
			}
		}
		want[host] = float64(objects.count * (objects.size + usualFront))
	}
	s.Flush()
	got, labels := map[string]float64{}, 0
	for host, bytes := range DiskByHost(s) {
		got[host] += float64(bytes)
		labels++
	}
	// Each large record is off by less than one stride, which bounds the error whatever the order.
	for host, bytes := range want {
		if math.Abs(got[host]-bytes) > bytes/4 {
			t.Errorf("%s takes %.0f bytes, want about %.0f", host, got[host], bytes)
		}
	}
	if len(got) != len(want) || labels > hostSamples {
		t.Errorf("%d labels gave %v", labels, got)
	}
}
