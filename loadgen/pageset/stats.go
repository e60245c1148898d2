package pageset

import (
	"math/bits"
	"slices"
)

// Stats describes a page set.
type Stats struct {
	Synthetic bool  `json:"synthetic"`
	Pages     int   `json:"pages"`
	Objects   int   `json:"objects"`
	Bytes     int64 `json:"bytes"`
	// References counts an object once for every page that loads it.
	References int `json:"references"`
	// SharedObjectRatio is the share of objects that several pages load, and
	// SharedReferenceRatio the share of references that go to those.
	SharedObjectRatio    float64 `json:"shared_object_ratio"`
	SharedReferenceRatio float64 `json:"shared_reference_ratio"`
	ObjectsPerPage       Spread  `json:"objects_per_page"`
	ObjectBytes          Spread  `json:"object_bytes"`
	// MaxDegree is the number of pages that load the most shared object.
	MaxDegree int            `json:"max_degree"`
	Degrees   []DegreeBucket `json:"degrees"`
}

// Spread summarises a distribution.
type Spread struct {
	Mean float64 `json:"mean"`
	P50  int64   `json:"p50"`
	P95  int64   `json:"p95"`
	Max  int64   `json:"max"`
}

// DegreeBucket counts the objects that are on From to To pages.
type DegreeBucket struct {
	From       int `json:"from"`
	To         int `json:"to"`
	Objects    int `json:"objects"`
	References int `json:"references"`
}

// Stats measures the set.
func (s *Set) Stats() Stats {
	stats := Stats{Synthetic: s.Synthetic, Pages: len(s.Pages), Objects: len(s.Objects), Bytes: s.Bytes()}
	if len(s.Objects) == 0 {
		return stats
	}
	degrees := make([]int, len(s.Objects))
	lengths := make([]int64, len(s.Pages))
	for i, page := range s.Pages {
		lengths[i] = int64(len(page.Objects))
		stats.References += len(page.Objects)
		for _, object := range page.Objects {
			degrees[object]++
		}
	}
	stats.MaxDegree = slices.Max(degrees)
	for from, to := 1, 1; from <= stats.MaxDegree; from, to = to+1, to*2 {
		stats.Degrees = append(stats.Degrees, DegreeBucket{From: from, To: to})
	}
	sizes := make([]int64, len(s.Objects))
	for i, degree := range degrees {
		sizes[i] = s.Objects[i].Size
		if degree > 0 {
			bucket := &stats.Degrees[bits.Len(uint(degree-1))]
			bucket.Objects++
			bucket.References += degree
		}
	}
	unshared := stats.Degrees[0]
	stats.SharedObjectRatio = 1 - float64(unshared.Objects)/float64(stats.Objects)
	stats.SharedReferenceRatio = 1 - float64(unshared.References)/float64(stats.References)
	stats.ObjectsPerPage, stats.ObjectBytes = spreadOf(lengths), spreadOf(sizes)
	return stats
}

func spreadOf(values []int64) Spread {
	slices.Sort(values)
	var sum float64
	for _, v := range values {
		sum += float64(v)
	}
	n := len(values)
	return Spread{Mean: sum / float64(n), P50: values[n/2], P95: values[n*95/100], Max: values[n-1]}
}
