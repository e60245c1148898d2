package eviction

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// replay asks for each letter of requests in turn, and returns the victims'
// letters and the number of hits. A letter has size 1 unless objects says more.
func replay(t testing.TB, name string, o Options, requests string, objects map[rune]Access) (victims string, hits int) {
	t.Helper()
	policy, err := New(name, o)
	if err != nil {
		t.Fatal(err)
	}
	held := map[uint64]bool{}
	letters := []rune(requests)
	for i, letter := range letters {
		a := objects[letter]
		a.Key, a.Size = uint64(letter), max(a.Size, 1)
		if later := slices.Index(letters[i+1:], letter); later >= 0 {
			a.NextUse = int64(i + 2 + later)
		}
		if held[a.Key] {
			hits++
			policy.Touch(a)
			continue
		}
		held[a.Key] = true
		for _, victim := range policy.Add(a, nil) {
			delete(held, victim)
			victims += string(rune(victim))
		}
	}
	return victims, hits
}

func TestVictimsOfShortTraces(t *testing.T) {
	large := map[rune]Access{'A': {Size: 6}}
	for _, c := range []struct {
		policy, shows     string
		options           Options
		requests, victims string
		objects           map[rune]Access
	}{
		{"fifo", "a hit saves nothing", Options{Capacity: 2}, "abacd", "ab", nil},
		{"lfuda", "old popularity is overtaken", Options{Capacity: 2}, "aaabcde", "bca", nil},
		{"gdsf", "the large go first, despite a hit", Options{Capacity: 8}, "abAAc", "A", large},
		{"opt", "a newcomer can be refused", Options{Capacity: 2}, "abcabdad", "cb", nil},
		{"gp2", "a scan spares the old generation", Options{Capacity: 4}, "aabbcdefg", "cde", nil},
		{"gp2", "overflow is young again", Options{Capacity: 4}, "aabbccdefg", "ade", nil},
		{"gp2", "the split is settable", Options{Capacity: 4, GenerationSplit: 0.75}, "aabbccdefg", "def", nil},
		{"gp2", "a victim returns young", Options{Capacity: 2}, "abcdbefg", "abcdbe", nil},
		{"gp2a", "a victim returns old", Options{Capacity: 2}, "abcdbefg", "abcdef", nil},
		{"gp2a", "history is bounded", Options{Capacity: 2}, "abcdeafg", "abcdea", nil},
		{"gp2a", "history is settable", Options{Capacity: 2, GenerationHistory: 2}, "abcdeafg", "abcdef", nil},
		{"gp2", "bytes fill the old generation", Options{Capacity: 8}, "AaAbcde", "aA", large},
		{"sgr2", "entries fill the old generation", Options{Capacity: 8}, "AaAbcde", "abc", large},
		{"s3fifo", "a hit or a quick return reaches the main queue", Options{Capacity: 3}, "abcadbefg", "bcdef", nil},
		{"s3fifo", "hits in the main queue buy rounds", Options{Capacity: 2}, "aabbcbcbde", "acd", nil},
	} {
		if got, _ := replay(t, c.policy, c.options, c.requests, c.objects); got != c.victims {
			t.Errorf("%s, %s: %s evicted %s, want %s", c.policy, c.shows, c.requests, got, c.victims)
		}
	}
}

func TestGTSFDScoresAnObjectAtAllThreeMeans(t *testing.T) {
	for _, weights := range [][3]float64{{}, {5, 1, 1}, {1, 5, 1}, {1, 1, 5}} {
		c := newGTSFD(Options{Capacity: 1000, GTSFDWeights: weights}).(*gtsfd)
		for n := range int64(3) { // Size, count and time per byte each run 1, 2, 3.
			n++
			a := Access{Key: uint64(n), Size: 100 * n, Cost: time.Duration(n*n) * time.Second}
			c.Add(a, nil)
			for range n - 1 {
				c.Touch(a)
			}
		}
		if got := c.priority(c.entries.at(c.index[2])); math.Abs(got-0.632) > 0.0005 {
			t.Errorf("weights %v: priority %.4f, want 0.632", weights, got)
		}
	}
}

func TestGTSFDKeepsWhatIsWeighted(t *testing.T) {
	objects := map[rune]Access{
		'L': {Bytes: 400, Cost: 400}, 'P': {Bytes: 100, Cost: 100}, 'S': {Bytes: 100, Cost: 400},
		'x': {Size: 2, Bytes: 100, Cost: 100},
	}
	for kept, weights := range map[rune][3]float64{'L': {5, 1, 1}, 'P': {1, 5, 1}, 'S': {1, 1, 5}} {
		victims, _ := replay(t, "gtsfd", Options{Capacity: 3, GTSFDWeights: weights}, "LSPPPPLSx", objects)
		if len(victims) != 2 || slices.Contains([]rune(victims), kept) {
			t.Errorf("weights %v evicted %s, want all but %c", weights, victims, kept)
		}
	}
}

func TestGTSFDForgetsOnlyWithAgeing(t *testing.T) {
	for _, ageing := range []bool{false, true} {
		victims, _ := replay(t, "gtsfd", Options{Capacity: 2, GTSFDAgeing: ageing}, "aaaaaaaabcdefghijk", nil)
		if slices.Contains([]rune(victims), 'a') != ageing {
			t.Errorf("ageing %v: evicted %s", ageing, victims)
		}
	}
}

// Scores that lag behind the means must cost next to nothing against scoring
// every object before each insert.
func TestGTSFDAgreesWithTheExactRule(t *testing.T) {
	const requests = 10_000
	hitRatio := func(exact bool) float64 {
		c := newGTSFD(Options{Capacity: 100, GTSFDWeights: [3]float64{1, 5, 1}}).(*gtsfd)
		zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.1, 10, 2000)
		var hits float64
		for range requests {
			key := zipf.Uint64()
			a := Access{Key: key, Size: 1, Bytes: int64(100 + key*7919%5000), Cost: time.Duration(1 + key*104729%300)}
			if _, held := c.index[key]; held {
				hits++
				c.Touch(a)
				continue
			}
			for i := 0; exact && i < len(c.heap); i++ {
				c.rescoreNext()
			}
			c.Add(a, nil)
		}
		return hits / requests
	}
	if lagging, exact := hitRatio(false), hitRatio(true); math.Abs(lagging-exact) > 0.01 {
		t.Errorf("hit ratio %.3f, but %.3f by the exact rule", lagging, exact)
	}
}

func TestNoPolicyBeatsOPT(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 50 {
		requests := make([]rune, 200)
		for i := range requests {
			requests[i] = 'a' + random.Int32N(1+random.Int32N(20))
		}
		o := Options{Capacity: 1 + random.Int64N(8)}
		_, most := replay(t, "opt", o, string(requests), nil)
		for _, name := range Names() {
			if _, hits := replay(t, name, o, string(requests), nil); hits > most {
				t.Fatalf("%s had %d hits and opt %d, with room for %d of %s", name, hits, most, o.Capacity, string(requests))
			}
		}
	}
}

func TestS3FIFOStopsSearchingACacheFullOfHits(t *testing.T) {
	const objects = 2 * s3MaxSpared
	c := newS3FIFO(Options{Capacity: objects})
	for key := range uint64(objects) {
		c.Add(Access{Key: key, Size: 1}, nil)
		c.Touch(Access{Key: key})
	}
	if victims := c.Add(Access{Key: objects, Size: 1}, nil); !slices.Equal(victims, []uint64{s3MaxSpared}) {
		t.Errorf("evicted %v, want %d", victims, s3MaxSpared)
	}
}

func TestBadSettingsAreRefused(t *testing.T) {
	for _, o := range []Options{
		{GTSFDWeights: [3]float64{1, -1, 1}}, {GTSFDWeights: [3]float64{math.Inf(1), 1, 1}},
		{GenerationSplit: 1.5}, {GenerationSplit: math.NaN()}, {GenerationHistory: -1}, {GenerationHistory: 1e9},
	} {
		if _, err := New("lru", o); err == nil {
			t.Errorf("accepted %+v", o)
		}
	}
}
