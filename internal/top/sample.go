package top

import (
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"
)

// Request is one edge's part in a request. The edge that the client reached sets the columns from Requests to Hits
// and Errors, and an edge that asked the origin sets the origin's.
type Request struct {
	Site *Site
	Counts
	// Took is how long the client waited.
	Took                 time.Duration
	Host, Target, Client string
	// Fields are looked at only if the request is sampled.
	Fields interface {
		Field(name string) (string, bool)
	}
	// Reason says why no copy answered the request, and is empty for a hit.
	Reason string
}

// The most that is kept of a client's texts.
const (
	maxURL    = 200
	maxClient = 46
	maxAgent  = 160
)

// sample is a Request that holds on to none of the client's memory.
type sample struct {
	site   *Site
	counts Counts
	took   time.Duration
	reason string

	urlSize, clientSize, agentSize uint8
	url                            [maxURL]byte
	client                         [maxClient]byte
	agent                          [maxAgent]byte
}

func (s *sample) set(r *Request) {
	s.site, s.counts, s.took, s.reason = r.Site, r.Counts, r.Took, r.Reason
	size := copy(s.url[:], r.Host)
	if size += copy(s.url[size:], r.Target); size < len(r.Host)+len(r.Target) {
		size = markCut(s.url[:])
	}
	agent, _ := r.Fields.Field("User-Agent")
	s.urlSize, s.clientSize, s.agentSize = uint8(size), uint8(copy(s.client[:], r.Client)), uint8(copy(s.agent[:], agent))
}

// markCut ends a URL that did not fit with dots, and returns its size. It keeps no part of a parameter or segment,
// since the start of a secret need not look like one.
func markCut(url []byte) int {
	const dots = "..."
	kept, separators := view(url[:len(url)-len(dots)]), "/"
	if strings.Contains(kept, "?") {
		separators = "?&"
	}
	end := strings.LastIndexAny(kept, separators) + 1
	return end + copy(url[end:], dots)
}

// view returns a string that is good until the bytes change.
func view(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// reservoir keeps all requests since it was last emptied or, if those are too many, an even sample of them.
type reservoir struct {
	offered atomic.Int64
	size    int64

	mu      sync.Mutex
	samples []sample
	_       [80]byte // keeps the next one out of these cache lines
}

func (v *reservoir) offer(r *Request) {
	at := int64(0)
	if n := v.offered.Add(1); n > v.size {
		if at = rand.Int64N(n); at >= v.size {
			return
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if held := len(v.samples); held < cap(v.samples) {
		v.samples, at = v.samples[:held+1], int64(held)
	}
	v.samples[at].set(r)
}

// swap empties the reservoir into a spare slice's place, and tells how many requests the samples stand for.
func (v *reservoir) swap(spare []sample) (samples []sample, requests int64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	samples, v.samples = v.samples, spare[:0]
	// While there is room, one that was offered and is not here is about to be.
	if requests = v.offered.Swap(0); len(samples) < cap(samples) || requests < v.size {
		requests = int64(len(samples))
	}
	return samples, requests
}
