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
	block := make([]byte, 0, size)
	add := func(s string) []byte {
		start := len(block)
		block = append(block, s...)
		return block[start:len(block):len(block)]
	}
	e := &Entry{Meta: d.Meta, id: nameID(d.Name)}
	e.Key = Key{Name: asString(add(d.Name)), Variant: asString(add(d.Variant)), Slice: d.Slice}
	e.Tags = Tags(asString(add(string(d.Tags))))
	e.Head = add(asString(d.Head))
	heap := allocated(size)
	switch own := allocated(len(d.Body)); {
	case inline:
		e.Body = add(asString(d.Body))
	case len(d.Body) <= inlineBody || cap(d.Body) > own:
		e.Body, heap = slices.Clip(slices.Clone(d.Body)), heap+own
	default:
		e.Body, heap = slices.Clip(d.Body), heap+own+d.slack()
	}
	e.state.Store(d.state.Load() & stateSoftPurged)
	e.setSlack(heap - e.frontSize() - len(e.Body))
	return e
}

func (e *Entry) frontSize() int { return len(e.Name) + len(e.Variant) + len(e.Tags) + len(e.Head) }

// slack is the heap that an entry keeps alive beyond its fields' lengths. In a
// draft, it is what Body keeps alive beyond an allocation of its own.
func (e *Entry) slack() int { return int(e.state.Load() >> slackShift) }

func (e *Entry) setSlack(n int) {
	e.state.Or(uint32(min(max(n, 0), 1<<(32-slackShift)-1)) << slackShift)
}

func (e *Entry) charge() int64 { return int64(bookkeeping + e.frontSize() + len(e.Body) + e.slack()) }
