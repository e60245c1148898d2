package eviction

// ref is the index of a node in an arena. 0 is no node.
type ref = int32

// arena holds the nodes of any number of doubly linked queues in one slice, so
// that a cache of millions of objects gives the garbage collector nothing to
// trace. The zero value is empty.
type arena[T any] struct {
	nodes []node[T]
	free  ref
}

type node[T any] struct {
	value        T
	older, newer ref
}

// queue orders some of an arena's nodes. The zero value is empty.
type queue struct{ oldest, newest ref }

// alloc returns a node that is in no queue. It invalidates pointers from at.
func (a *arena[T]) alloc(value T) ref {
	if r := a.free; r != 0 {
		a.free = a.nodes[r].newer
		a.nodes[r] = node[T]{value: value}
		return r
	}
	if len(a.nodes) == 0 {
		a.nodes = append(a.nodes, node[T]{})
	}
	a.nodes = append(a.nodes, node[T]{value: value})
	return ref(len(a.nodes) - 1)
}

// release frees a node that is in no queue.
func (a *arena[T]) release(r ref) {
	a.nodes[r] = node[T]{newer: a.free}
	a.free = r
}

func (a *arena[T]) at(r ref) *T { return &a.nodes[r].value }

// push makes r, which is in no queue, the newest of q.
func (a *arena[T]) push(q *queue, r ref) {
	a.nodes[r].older, a.nodes[r].newer = q.newest, 0
	if q.newest != 0 {
		a.nodes[q.newest].newer = r
	} else {
		q.oldest = r
	}
	q.newest = r
}

// unlink takes r out of q.
func (a *arena[T]) unlink(q *queue, r ref) {
	older, newer := a.nodes[r].older, a.nodes[r].newer
	if older != 0 {
		a.nodes[older].newer = newer
	} else {
		q.oldest = newer
	}
	if newer != 0 {
		a.nodes[newer].older = older
	} else {
		q.newest = older
	}
}

// renew makes r, which is in q, its newest.
func (a *arena[T]) renew(q *queue, r ref) {
	if q.newest != r {
		a.unlink(q, r)
		a.push(q, r)
	}
}
