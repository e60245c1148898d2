package placement

import (
	"math"
	"time"
)

const (
	// slowHalfLife is in requests for each cached object, like the default
	// eviction's, so that the two agree on which pages are worth keeping.
	slowHalfLife = 20
	// fastHalfLife is in requests for each edge: just enough to tell a real
	// imbalance from chance.
	fastHalfLife = 40_000
)

// An era is a point in the cluster's traffic, in half-lives. Ageing by requests
// and not by time makes a quiet cluster behave as a busy one does.
type era float64

// fading is a sum in which older terms count for less.
type fading struct {
	value float64
	since era
}

func (f fading) at(now era) float64 {
	if f.value == 0 || f.since == now {
		return f.value
	}
	return f.value * math.Exp2(float64(f.since-now))
}

func (f *fading) add(x float64, now era) { *f = fading{max(f.at(now)+x, 0), now} }

// traffic is the clock by which popularity and load fade.
type traffic struct {
	// Popularity fades by slow, and load by fast.
	slow, fast era
	// requests and elapsed (in seconds) fade by slow.
	requests, elapsed fading
}

// Load is an edge's account of the time since its last one.
type Load struct {
	// Requests counts those that the edge served from its cache or filled, and
	// not those that it passed to a peer.
	Requests int64
	// VictimAge is that of the edge's eviction policy.
	VictimAge time.Duration
	// Used and Objects are all that the edge holds, if it reports only some of
	// that by Inserted. Used is in the unit of its capacity.
	Used, Objects int64
}

// Report takes an edge's account of its load. Like every report, it is ignored
// if the edge is not a member.
func (p *Placer) Report(edgeID string, l Load) {
	e := p.byID[edgeID]
	if e == nil {
		return
	}
	e.victimAge, e.unreported = l.VictimAge, 0
	p.setUnlisted(e, max(l.Used-e.used, 0), max(l.Objects-int64(e.holds), 0))
	if l.Requests <= 0 {
		return
	}
	const fewestObjects = 1000
	n := float64(l.Requests)
	p.slow += era(n / (slowHalfLife * float64(max(p.cached(), fewestObjects))))
	p.fast += era(n / (fastHalfLife * float64(len(p.edges))))
	e.served.add(n, p.fast)
	p.requests.add(n, p.slow)
	e.reported.add(n, p.fast)
	p.budget.earn(n)
}

func (p *Placer) passTime(now time.Duration) {
	if now <= p.now {
		return
	}
	if p.cached() > 0 {
		p.elapsed.add((now - p.now).Seconds(), p.slow)
	}
	p.now = now
}

// load is the edge's recent requests.
func (t *traffic) load(e *edge) float64 { return max(e.served.at(t.fast)+e.unreported+e.debt, 0) }
