package refresh

import "time"

// timeline holds jobs in the order in which they are due, and knows the latest
// time at which they can be begun, one after the other, for each to be in time.
// It is a treap in which every node knows that of its own subtree.
type timeline[K comparable] struct {
	root    *node[K]
	stretch float64 // schedule used for each unit of cost
}

type node[K comparable] struct {
	job         *queued[K]
	left, right *node[K]
	cost        time.Duration // of the subtree
	latest      time.Duration // at which the subtree can begin
}

func (q *queued[K]) before(other *queued[K]) bool {
	return q.Due < other.Due || q.Due == other.Due && q.arrival < other.arrival
}

// priority scatters arrivals, which keeps the tree shallow and the runs repeatable.
func (n *node[K]) priority() uint64 {
	x := n.job.arrival * 0x9e3779b97f4a7c15
	return (x ^ x>>32) * 0xbf58476d1ce4e5b9
}

func (t *timeline[K]) latestStart() time.Duration {
	if t.root == nil {
		return Never
	}
	return t.root.latest
}

// sum recomputes what a node knows of its subtree.
func (t *timeline[K]) sum(n *node[K]) *node[K] {
	n.cost, n.latest = 0, Never
	if n.left != nil {
		n.cost, n.latest = n.left.cost, n.left.latest
	}
	// A job ends its own Cost after it begins, however much schedule it uses up.
	n.latest = min(n.latest, n.job.Due-n.job.Cost-saturate(float64(n.cost)*t.stretch))
	n.cost += n.job.Cost
	if n.right != nil {
		n.latest = min(n.latest, n.right.latest-saturate(float64(n.cost)*t.stretch))
		n.cost += n.right.cost
	}
	return n
}

func (t *timeline[K]) setStretch(stretch float64) {
	t.stretch = stretch
	t.sumAll(t.root)
}

func (t *timeline[K]) sumAll(n *node[K]) {
	if n != nil {
		t.sumAll(n.left)
		t.sumAll(n.right)
		t.sum(n)
	}
}

// split parts a subtree into the jobs before q and those after it, leaving q out.
func (t *timeline[K]) split(n *node[K], q *queued[K]) (before, after *node[K]) {
	switch {
	case n == nil:
		return nil, nil
	case n.job == q:
		return n.left, n.right
	case n.job.before(q):
		n.right, after = t.split(n.right, q)
		return t.sum(n), after
	}
	before, n.left = t.split(n.left, q)
	return before, t.sum(n)
}

func (t *timeline[K]) join(before, after *node[K]) *node[K] {
	switch {
	case before == nil:
		return after
	case after == nil:
		return before
	case before.priority() > after.priority():
		before.right = t.join(before.right, after)
		return t.sum(before)
	}
	after.left = t.join(before, after.left)
	return t.sum(after)
}

func (t *timeline[K]) insert(q *queued[K]) {
	before, after := t.split(t.root, q)
	t.root = t.join(t.join(before, t.sum(&node[K]{job: q})), after)
}

func (t *timeline[K]) remove(q *queued[K]) { t.root = t.join(t.split(t.root, q)) }

// lookAhead bounds the search for a job that is ready.
const lookAhead = 64

// firstReady returns the first job that may begin now, and the earliest time at
// which one before it may.
func (t *timeline[K]) firstReady(now time.Duration) (first *queued[K], soonest time.Duration) {
	soonest = Never
	left := lookAhead
	t.root.walk(func(q *queued[K]) bool {
		if q.Ready <= now {
			first = q
		} else {
			soonest = min(soonest, q.Ready)
		}
		left--
		return first == nil && left > 0
	})
	return first, soonest
}

func (n *node[K]) walk(visit func(*queued[K]) bool) bool {
	return n == nil || n.left.walk(visit) && visit(n.job) && n.right.walk(visit)
}
