// Package recent is a map of bounded weight that keeps what has been used lately.
package recent

// Map keeps two generations, and forgets the older when the younger is full. It
// is not safe for concurrent use.
type Map[V any] struct {
	generation  int
	weigh       func(V) int
	young, old  map[uint64]V
	youngWeight int
}

// New returns a map whose values weigh about limit at most. A value's weight
// must not change while it is in the map.
func New[V any](limit int, weigh func(V) int) *Map[V] {
	return &Map[V]{generation: limit / 2, weigh: weigh, young: map[uint64]V{}}
}

// Get returns a key's value, and counts as a use.
func (m *Map[V]) Get(key uint64) (V, bool) {
	value, found := m.young[key]
	if !found {
		if value, found = m.old[key]; found {
			m.Put(key, value)
		}
	}
	return value, found
}

// Put sets a key's value.
func (m *Map[V]) Put(key uint64, value V) {
	if earlier, found := m.young[key]; found {
		m.youngWeight -= m.weigh(earlier)
	} else if m.youngWeight >= m.generation {
		m.young, m.old, m.youngWeight = map[uint64]V{}, m.young, 0
	}
	delete(m.old, key)
	m.young[key] = value
	m.youngWeight += m.weigh(value)
}
