package eviction

import (
	"math/rand/v2"
	"testing"
	"time"
)

// model is what a caller believes that a policy holds.
type model struct {
	*testing.T
	policy   Policy
	capacity int64
	sizes    map[uint64]int64
}

func (m *model) used() (sum int64) {
	for _, size := range m.sizes {
		sum += size
	}
	return sum
}

// evict applies a call that returns victims, and checks them.
func (m *model) evict(call func(victims []uint64) []uint64) {
	const earlier = 1 << 60
	fitted := m.used() <= m.capacity
	victims := call([]uint64{earlier})
	if len(victims) == 0 || victims[0] != earlier {
		m.Fatalf("victims %v were not appended", victims)
	}
	if fitted && len(victims) > 1 {
		m.Fatalf("evicted %v although everything fitted", victims[1:])
	}
	for _, key := range victims[1:] {
		if _, held := m.sizes[key]; !held {
			m.Fatalf("victim %d was not held", key)
		}
		delete(m.sizes, key)
	}
}

func (m *model) add(a Access) {
	m.sizes[a.Key] = a.Size
	others := len(m.sizes) - 1
	m.evict(func(victims []uint64) []uint64 { return m.policy.Add(a, victims) })
	if _, held := m.sizes[a.Key]; a.Size > m.capacity && (held || len(m.sizes) != others) {
		m.Fatalf("an object larger than the cache must go, and go alone")
	}
}

func (m *model) resize(capacity int64) {
	m.capacity = capacity
	m.evict(func(victims []uint64) []uint64 { return m.policy.Resize(capacity, victims) })
}

func (m *model) step(random *rand.Rand, now time.Duration) {
	a := Access{
		Key: random.Uint64N(1 + random.Uint64N(60)), Size: random.Int64N(1 + random.Int64N(30)), Bytes: random.Int64N(3) * 500,
		Cost: time.Duration(random.Int64N(3)) * time.Second, Page: random.Uint64N(6), Interval: time.Duration(random.IntN(10)/8) * time.Second,
		Now: now, NextUse: random.Int64N(100),
	}
	switch choice := random.IntN(100); {
	case choice < 50:
		m.add(a)
	case choice < 90:
		m.policy.Touch(a)
	case choice < 98:
		m.policy.Remove(a.Key)
		delete(m.sizes, a.Key)
	default:
		m.resize(random.Int64N(200))
	}
	if used := m.policy.Used(); used != m.used() || used > m.capacity {
		m.Fatalf("uses %d, but holds %d within a capacity of %d", used, m.used(), m.capacity)
	}
	if age := m.policy.VictimAge(now); age < 0 || len(m.sizes) == 0 && age != 0 {
		m.Fatalf("victim age %v with %d objects", age, len(m.sizes))
	}
}

func TestEveryPolicyKeepsTheContract(t *testing.T) {
	for _, name := range Names() {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(40) {
				random := rand.New(rand.NewPCG(seed, 1))
				o := Options{
					Capacity: random.Int64N(200), GTSFDWeights: [3]float64{random.Float64(), 0, random.Float64()}, GTSFDAgeing: seed%2 == 0,
					GenerationSplit: float64(seed%5) / 4, GenerationHistory: float64(seed%4) / 2,
				}
				policy, err := New(name, o)
				if err != nil {
					t.Fatal(err)
				}
				m := &model{T: t, policy: policy, capacity: o.Capacity, sizes: map[uint64]int64{}}
				for step := range 500 {
					m.step(random, time.Duration(step)*time.Second)
				}
				if m.resize(0); policy.Used() != 0 || m.used() != 0 {
					t.Fatalf("seed %d: %v stay in a cache of no size", seed, m.sizes)
				}
			}
		})
	}
}
