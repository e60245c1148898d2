package refresh

import "time"

// Copy is a cached response as refreshing sees it. Its times count from any fixed start.
type Copy struct {
	// Born is when its age was zero. From Expires on, it is not served.
	Born, Expires time.Duration
	// Decay is the share of its quality that it loses each second, and Threshold
	// the quality at which it is due. Without decay, it is whole until it expires.
	Decay, Threshold float64
	// Cost is how long the origin is expected to take to refresh it.
	Cost time.Duration
}

// Quality is the copy's worth at a time, from 1 down to 0.
func (c Copy) Quality(now time.Duration) float64 {
	if now >= c.Expires {
		return 0
	}
	return min(max(1-c.Decay*(now-c.Born).Seconds(), 0), 1)
}

// Due is when the copy expires or reaches its threshold, whichever is first.
func (c Copy) Due() time.Duration {
	if c.Decay <= 0 {
		return c.Expires
	}
	return min(c.Expires, c.Born+saturate((1-c.Threshold)/c.Decay*float64(time.Second)))
}

// Job plans the refresh of a copy that was obtained at the given time. It aims
// to end early by margin and by half its cost, which is only an estimate. It
// lets a copy live at least a tenth of its time, so that no object can take the
// whole budget.
func (c Copy) Job(obtained, margin time.Duration) Job {
	due := c.Due()
	life := max(due-obtained, 0)
	return Job{Urgent: c.Decay <= 0, Cost: c.Cost, Ready: obtained + life/10, Due: due - min(margin+c.Cost/2, life/2)}
}
