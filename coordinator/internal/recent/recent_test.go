package recent

import "testing"

func TestFloodLeavesWhatIsInUse(t *testing.T) {
	m := New(100, func(weight int) int { return weight })
	m.Put(0, 5)
	for key := range uint64(1000) {
		m.Put(key+1, 5)
		if _, kept := m.Get(0); !kept || len(m.young)+len(m.old) > 20 {
			t.Fatalf("after %d keys: kept %v among %d", key, kept, len(m.young)+len(m.old))
		}
	}
}
