package table

import (
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// memo remembers up to a number of values for a while each. When it is full, any one makes way.
type memo[V any] struct {
	most    int
	mu      sync.Mutex
	notes   map[string]note[V]
	flights singleflight.Group
}

type note[V any] struct {
	value V
	until store.Time
}

func newMemo[V any](most int) *memo[V] { return &memo[V]{most: most, notes: map[string]note[V]{}} }

func (m *memo[V]) recall(key string) (value V, found bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if n, found := m.notes[key]; found && store.Now() < n.until {
		return n.value, true
	}
	delete(m.notes, key)
	return value, false
}

func (m *memo[V]) put(key string, value V, lifetime time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for other := range m.notes {
		if len(m.notes) < m.most {
			break
		}
		delete(m.notes, other)
	}
	m.notes[key] = note[V]{value, store.Now().Add(lifetime)}
}

func (m *memo[V]) forget(key string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.notes, key)
}

// get recalls a value, or finds it once for all who ask meanwhile.
func (m *memo[V]) get(key string, lifetime time.Duration, find func() (V, error)) (V, error) {
	if value, found := m.recall(key); found {
		return value, nil
	}
	value, err, _ := m.flights.Do(key, func() (any, error) {
		value, err := find()
		if err == nil {
			m.put(key, value, lifetime)
		}
		return value, err
	})
	return value.(V), err
}
