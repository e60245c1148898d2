package store

import "slices"

const (
	// bookkeeping is charged for each entry: the Entry itself and its rows in
	// the index and the eviction policy. BenchmarkBookkeeping measures it.
	bookkeeping = 400
	// inlineBody is the largest body that may share one allocation with the rest.
	inlineBody = 2 << 10

	heapPage     = 8 << 10
	largestClass = 32 << 10
)

// sizeClasses are the sizes that the allocator rounds small blocks up to. Grow
// reports them in the capacity.
var sizeClasses = func() (classes []int) {
	for n := 0; n < largestClass; {
		n = cap(slices.Grow([]byte(nil), n+1))
		classes = append(classes, n)
	}
	return classes
}()

// allocated is what the heap spends on n bytes.
func allocated(n int) int {
	if n == 0 || n > largestClass {
		return (n + heapPage - 1) / heapPage * heapPage
	}
	i, _ := slices.BinarySearch(sizeClasses, n)
	return sizeClasses[i]
}

// pack copies a draft into one or two allocations, so that a stored entry keeps
// nothing of the request alive and its real size is known.
func pack(d *Entry) *Entry {
	size := d.frontSize()
	inline := len(d.Body) <= inlineBody && allocated(size+len(d.Body)) <= allocated(size)+allocated(len(d.Body))
	if inline {
		size += len(d.Body)
	}
	e := &Entry{Key: d.Key, Tags: d.Tags, Meta: d.Meta, Head: d.Head, id: nameID(d.Name)}
	rest := e.moveFront(make([]byte, 0, size))
	heap := allocated(size)
	switch own := allocated(len(d.Body)); {
	case inline:
		e.Body, _ = moved(rest, asString(d.Body))
	case len(d.Body) <= inlineBody || cap(d.Body) > own || d.Borrowed():
		e.Body, heap = slices.Clip(slices.Clone(d.Body)), heap+own
	default:
		e.Body, heap = slices.Clip(d.Body), heap+own+d.slack()
	}
	e.state.Store(d.state.Load() & stateSoftPurged)
	e.setSlack(heap - e.frontSize() - len(e.Body))
	return e
}

// moveFront copies all that e points to but its body into an empty block, and returns the room that is left.
func (e *Entry) moveFront(block []byte) []byte {
	move := func(s string) (copied []byte) {
		copied, block = moved(block, s)
		return copied
	}
	e.Name, e.Variant, e.Tags = asString(move(e.Name)), asString(move(e.Variant)), Tags(asString(move(string(e.Tags))))
	e.Head = move(asString(e.Head))
	return block
}

func moved(block []byte, s string) (copied, rest []byte) {
	block = append(block, s...)
	return slices.Clip(block), block[len(block):]
}

// Borrow notes that a decoded draft's buffer will be used again. Whoever keeps the draft must Put it, or MoveTo
// memory of its own.
func (e *Entry) Borrow() { e.state.Or(stateBorrowed) }

// Borrowed reports whether Borrow has been called, and MoveTo has not.
func (e *Entry) Borrowed() bool { return e.is(stateBorrowed) }

// MoveTo has a borrowed draft point into a new allocation, and its body into room.
func (e *Entry) MoveTo(room []byte) {
	e.moveFront(make([]byte, 0, e.frontSize()))
	e.Body = slices.Clip(append(room[:0], e.Body...))
	e.state.And(^stateBorrowed)
}

func (e *Entry) frontSize() int { return len(e.Name) + len(e.Variant) + len(e.Tags) + len(e.Head) }

// slack is the heap that an entry keeps alive beyond its fields' lengths. In a
// draft, it is what Body keeps alive beyond an allocation of its own.
func (e *Entry) slack() int { return int(e.state.Load() >> slackShift) }

func (e *Entry) setSlack(n int) {
	e.state.Or(uint32(min(max(n, 0), 1<<(32-slackShift)-1)) << slackShift)
}

func (e *Entry) charge() int64 { return int64(bookkeeping + e.frontSize() + len(e.Body) + e.slack()) }
