package eviction

import (
	"slices"
	"testing"
)

// unitCache drives a policy whose objects all have size 1.
type unitCache struct {
	Policy
	held map[uint64]bool
}

func newUnitCache(t testing.TB, name string, capacity int64) *unitCache {
	t.Helper()
	policy, err := New(name, Options{Capacity: capacity})
	if err != nil {
		t.Fatal(err)
	}
	return &unitCache{Policy: policy, held: map[uint64]bool{}}
}

// request returns the victims.
func (c *unitCache) request(key, page uint64) []uint64 {
	a := Access{Key: key, Size: 1, Page: page}
	if c.held[key] {
		c.Touch(a)
		return nil
	}
	return c.add(a)
}

func (c *unitCache) add(a Access) []uint64 {
	c.held[a.Key] = true
	victims := c.Add(a, nil)
	for _, v := range victims {
		delete(c.held, v)
	}
	return victims
}

func TestPairLRUWorkedExample(t *testing.T) {
	const page = 100
	for name, want := range map[string]uint64{"lru": 2, "pair-lru": 3} {
		c := newUnitCache(t, name, 4)
		c.request(1, page)
		c.request(2, page)
		c.request(3, 0)
		c.request(4, 0)
		c.request(1, 0)
		if got := c.request(5, 0); !slices.Equal(got, []uint64{want}) {
			t.Errorf("%s evicted %v, want %d", name, got, want)
		}
	}
}

func TestPairLRURestoresAPoppedGroup(t *testing.T) {
	const pageA, pageB = 100, 200
	c := newUnitCache(t, "pair-lru", 4)
	c.request(1, pageA)
	c.request(2, pageA)
	c.request(2, pageB)
	c.request(3, pageB)
	c.request(4, 0)
	c.request(3, 0) // keeps 2 through page B alone
	if got := c.request(5, 0); !slices.Equal(got, []uint64{1}) {
		t.Fatalf("evicted %v, want 1", got)
	}
	if got := c.request(1, pageA); !slices.Equal(got, []uint64{4}) {
		t.Fatalf("evicted %v, want 4", got)
	}
	// Page A's group is back, and now keeps 2 when page B's is popped.
	if got := c.request(6, 0); !slices.Equal(got, []uint64{3}) {
		t.Fatalf("evicted %v, want 3", got)
	}
}
