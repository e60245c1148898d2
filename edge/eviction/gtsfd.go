package eviction

import "math"

// gtsfd keeps objects that are large, often requested and slow to fetch, each
// measured against its mean over everything that has entered the cache.
type gtsfd struct {
	*ranked
	// weights are those of size, count and slowness, and add up to 1.
	weights [3]float64

	objects, requests int64
	size, slowness    runningMean
	// stalest is the node whose score is brought up to date next.
	stalest ref
}

type runningMean struct {
	mean  float64
	count int64
}

func (m *runningMean) add(x float64) {
	m.count++
	m.mean += (x - m.mean) / float64(m.count)
}

func newGTSFD(o Options) Policy {
	c := &gtsfd{weights: o.GTSFDWeights}
	if c.weights == [3]float64{} {
		c.weights = [3]float64{1, 1, 1}
	}
	sum := c.weights[0] + c.weights[1] + c.weights[2]
	for i := range c.weights {
		c.weights[i] /= sum
	}
	c.ranked = newRanked(o, c.priority)
	c.ages = o.GTSFDAgeing
	return c
}

// priority is the weighted root mean square of 1 − exp(−x ÷ mean x). An object
// whose fetch time is unknown counts as being of mean slowness.
func (c *gtsfd) priority(e *rankedEntry) float64 {
	relative := [3]float64{
		float64(e.bytes) / c.size.mean,
		float64(e.count) * float64(c.objects) / float64(c.requests),
		1,
	}
	if e.cost > 0 {
		relative[2] = float64(e.cost) / float64(e.bytes) / c.slowness.mean
	}
	var sum float64
	for i, x := range relative {
		v := 1 - math.Exp(-x)
		sum += c.weights[i] * v * v
	}
	return math.Sqrt(sum)
}

func (c *gtsfd) Add(a Access, victims []uint64) []uint64 {
	if a.Size > c.capacity {
		return c.ranked.Add(a, victims)
	}
	c.requests++
	if _, held := c.index[a.Key]; !held {
		c.objects++
	}
	c.size.add(float64(a.length()))
	if a.Cost > 0 {
		c.slowness.add(float64(a.Cost) / float64(a.length()))
	}
	c.rescoreNext()
	return c.ranked.Add(a, victims)
}

func (c *gtsfd) Touch(a Access) {
	if r, held := c.index[a.Key]; held {
		c.requests++
		c.request(c.entries.at(r), a)
	}
}

// rescoreNext lets scores follow the means at one object a call, in turn,
// where the exact rule would score the whole cache for every eviction.
func (c *gtsfd) rescoreNext() {
	if len(c.heap) == 0 {
		return
	}
	c.stalest = c.stalest%ref(len(c.entries.nodes)-1) + 1
	if e := c.entries.at(c.stalest); e.count > 0 { // Or the node is free.
		c.rescore(e)
	}
}
