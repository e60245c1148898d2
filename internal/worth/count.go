package worth

import "math"

// Count is an object's recent requests. It takes CountBits: a level on a logarithmic scale, and below that a bit
// that says whether it was requested in this round of ageing. The zero Count is no requests.
type Count uint8

// AgeEvery is how many requests, for each object held, make one round of ageing.
const AgeEvery = 2

const (
	maxCount  Count = 1<<CountBits - 1
	thisRound Count = 1
	topLevel        = int(maxCount >> 1)

	mostRequests      = 8.0
	levelsPerDoubling = 12
)

// levels are the requests that each level stands for.
var levels = func() (requests [topLevel + 1]float64) {
	for level := 1; level <= topLevel; level++ {
		requests[level] = mostRequests * math.Exp2(float64(level-topLevel)/levelsPerDoubling)
	}
	return requests
}()

var requested, aged = func() (requested, aged [maxCount + 1]Count) {
	for c := range maxCount + 1 {
		n := levels[c.level()]
		requested[c] = countOf(n+1) | thisRound
		if aged[c] = c &^ thisRound; c&thisRound == 0 {
			aged[c] = countOf(n / (1 + n))
		}
	}
	return requested, aged
}()

// countOf returns the nearest level.
func countOf(requests float64) Count {
	level := float64(topLevel) + math.Round(levelsPerDoubling*math.Log2(requests/mostRequests))
	return Count(min(max(level, 0), float64(topLevel))) << 1
}

func (c Count) level() int { return int(c >> 1) }

// Requested adds one request.
func (c Count) Requested() Count { return requested[c&maxCount] }

// Requests is the count in whole requests. It stops at 8.
func (c Count) Requests() int { return int(math.Round(levels[(c & maxCount).level()])) }

// Aged is the count after one round of ageing. Only a round without a request lowers it: 1/n is taken for the rounds
// between two requests, and grows by one. So a burst is forgotten as soon as it is over, however large it was, and
// an object that is seldom requested fades slowly.
func (c Count) Aged() Count { return aged[c&maxCount] }
