package coordinator

import (
	"slices"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
)

func TestWantedEdgesFollowLoadWithHysteresis(t *testing.T) {
	cfg := config.Default()
	cfg.AutoscaleRate, cfg.AutoscaleMin, cfg.AutoscaleMax, cfg.AutoscaleCooldown = 100, 2, 10, time.Minute
	s, now := newScaler(&cfg), time.Unix(1, 0)
	for _, step := range []struct {
		why     string
		seconds int
		rate    float64
		want    int
	}{
		{"a new leader keeps the four edges it finds", 10, 0, 4},
		{"a little over the set rate changes nothing", 300, 430, 4},
		{"growth is at once, and to the full need", 1, 650, 7},
		{"a little under changes nothing", 300, 560, 7},
		{"a lull shorter than the cooldown changes nothing", 50, 100, 7},
		{"a burst starts the cooldown again", 1, 600, 7},
		{"still within the cooldown", 30, 100, 7},
		{"it shrinks to the peak of the cooldown", 35, 300, 4},
		{"never above the most", 1, 1e300, 10},
		{"never below the least", 200, 0, 2},
	} {
		for range step.seconds {
			now = now.Add(time.Second)
			s.observe(now, step.rate, 4)
		}
		if s.wanted != step.want {
			t.Errorf("%s: want %d edges, got %d", step.why, step.want, s.wanted)
		}
	}
}

func TestEdgesWhoseDisksAreNeededGoOneAtATime(t *testing.T) {
	cfg := config.Default()
	cfg.AutoscaleRate, cfg.AutoscaleMin, cfg.AutoscaleMax, cfg.AutoscaleCooldown = 100, 1, 10, time.Minute
	for used, want := range map[int64]int{0: 1, 30: 2, 100: 5} {
		disks := slices.Repeat([]*api.DiskStatus{{Capacity: 100, Used: used}}, 6)
		s, now := newScaler(&cfg), time.Unix(1, 0)
		for range 90 {
			now, s.holding = now.Add(time.Second), edgesHolding(disks)
			s.observe(now, 0, len(disks))
		}
		if s.wanted != want {
			t.Errorf("of six idle edges with disks %d%% full, %d are wanted after a cooldown, want %d", used, s.wanted, want)
		}
	}
}
