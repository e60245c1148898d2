package freshness

import (
	"math/rand/v2"
	"time"

	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/internal/refresh"
)

// The published workload. With type A taking a second, it needs exactly a budget of 1.
const (
	objectsPerType = 50
	lifetime       = 100 * time.Second
	decay          = 0.005
	threshold      = 0.5
	costB          = time.Second
	// costSpread is how far the cost of a type A refresh strays from its mean, either way.
	costSpread = 200 * time.Millisecond
)

// What the paper leaves open.
const (
	virtualRun = 3000 * time.Second
	// requestGap is the mean time between requests for one object.
	requestGap = 10 * time.Second
)

// The policies of a VirtualRun.
const (
	Scheduled = "scheduled"
	OnDemand  = "on-demand"
)

// VirtualRun is the outcome of one policy in virtual time.
type VirtualRun struct {
	Policy   string  `json:"policy"`
	CostA    float64 `json:"a_cost_seconds"`
	QualityA float64 `json:"a_quality"`
	QualityB float64 `json:"b_quality"`
	// BelowThresholdB is the share of the time that a type B copy was past due.
	BelowThresholdB float64 `json:"b_past_due_ratio"`
	// Load is the origin's seconds of work for each second.
	Load float64 `json:"origin_load"`

	seriesA, seriesB []report.Point
}

// virtual is an origin that does one refresh at a time, and a cache of its objects.
type virtual struct {
	VirtualRun
	random   *rand.Rand
	costA    time.Duration
	copies   []refresh.Copy // type A, then type B
	schedule *refresh.Scheduler[int]
	sampled  time.Duration
}

// Simulate runs one policy with type A refreshes of the given mean cost.
func Simulate(policy string, costA time.Duration, seed uint64) VirtualRun {
	v := &virtual{
		VirtualRun: VirtualRun{Policy: policy, CostA: costA.Seconds()}, random: rand.New(rand.NewPCG(seed, 0)),
		costA: costA, copies: make([]refresh.Copy, 2*objectsPerType), schedule: refresh.NewScheduler[int](0),
	}
	v.schedule.SetBudget(0, 1)
	for i := range v.copies {
		v.renew(i, -time.Duration(v.random.Int64N(int64(lifetime))))
	}
	var busy time.Duration
	for now := time.Duration(0); now < virtualRun; {
		i, wake, ok := v.schedule.Next(now)
		if !ok {
			now = wake
			continue
		}
		cost := v.copies[i].Cost
		if i < objectsPerType {
			cost += time.Duration(v.random.Int64N(int64(2*costSpread))) - costSpread
		}
		v.schedule.Correct(cost - v.copies[i].Cost)
		busy, now = busy+min(cost, virtualRun-now), now+cost
		v.sampleUntil(now)
		v.renew(i, now)
	}
	v.sampleUntil(virtualRun)
	v.Load = busy.Seconds() / virtualRun.Seconds()
	return v.VirtualRun
}

// renew gives an object a new copy, and plans its next refresh.
func (v *virtual) renew(i int, now time.Duration) {
	c := refresh.Copy{Born: now, Expires: now + lifetime, Cost: v.costA}
	if i >= objectsPerType {
		c = refresh.Copy{Born: now, Expires: refresh.Never, Decay: decay, Threshold: threshold, Cost: costB}
	}
	v.copies[i] = c
	job := c.Job(now, 0)
	if v.Policy == OnDemand {
		// The first request to find the copy due joins the origin's queue.
		asked := c.Due() + time.Duration(v.random.ExpFloat64()*float64(requestGap))
		job = refresh.Job{Cost: c.Cost, Ready: asked, Due: asked}
	}
	v.schedule.Put(i, job)
}

func (v *virtual) sampleUntil(now time.Duration) {
	const (
		step    = 100 * time.Millisecond
		plotted = 20 * time.Second
		weight  = 1 / float64(virtualRun/step) / objectsPerType
	)
	for ; v.sampled < min(now, virtualRun); v.sampled += step {
		var a, b float64
		for i := range objectsPerType {
			quality := v.copies[objectsPerType+i].Quality(v.sampled)
			a, b = a+v.copies[i].Quality(v.sampled), b+quality
			if quality < threshold {
				v.BelowThresholdB += weight
			}
		}
		v.QualityA, v.QualityB = v.QualityA+a*weight, v.QualityB+b*weight
		if v.sampled%plotted == 0 {
			v.seriesA = append(v.seriesA, report.Point{X: v.sampled.Seconds(), Y: a / objectsPerType})
			v.seriesB = append(v.seriesB, report.Point{X: v.sampled.Seconds(), Y: b / objectsPerType})
		}
	}
}

// SimulateAll runs both policies for type A costs around the two published ones.
func SimulateAll(seed uint64) (runs []VirtualRun) {
	for cost := time.Second / 2; cost <= 5*time.Second/2; cost += time.Second / 4 {
		runs = append(runs, Simulate(Scheduled, cost, seed), Simulate(OnDemand, cost, seed))
	}
	return runs
}
