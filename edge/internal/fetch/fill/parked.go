package fill

import (
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// parkFor is how long an origin's response waits for some client to want its next slice.
const parkFor = 15 * time.Second

// unreadFor is how long a prefetched response waits for its browser.
const unreadFor = 3 * time.Second

// Run is an origin's response with several slices in it, read up to the start of one of them.
type Run struct {
	Body io.ReadCloser
	// End is the offset in the object at which the response ends.
	End   int64
	Began store.Time
	// Response and Received are set if it is a whole response that a prefetch has left unread.
	Response *http.Response
	Received store.Time
}

// Parked holds runs between slices. The fastest client thus sets the pace of a large download, nothing is
// read ahead that no client wants, and still the origin sees one request.
type Parked struct {
	limit int

	mu   sync.Mutex
	runs map[store.Key]*parkedRun
}

type parkedRun struct {
	Run
	expiry *time.Timer
}

// NewParked returns room for at most limit runs.
func NewParked(limit int) *Parked {
	return &Parked{limit: limit, runs: make(map[store.Key]*parkedRun)}
}

// Park keeps a run whose next slice has the given key, or closes it if there is no room.
func (p *Parked) Park(next store.Key, run Run) {
	p.mu.Lock()
	defer p.mu.Unlock()
	limit, life := p.limit, parkFor
	if run.Response != nil { // It may hold up one of the origin's workers, for a browser that never asks.
		limit, life = limit/4, unreadFor
	}
	if p.runs[next] != nil || len(p.runs) >= limit {
		run.Body.Close()
		return
	}
	parked := &parkedRun{Run: run}
	parked.expiry = time.AfterFunc(life, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.runs[next] == parked {
			delete(p.runs, next)
			run.Body.Close()
		}
	})
	p.runs[next] = parked
}

// Has reports whether a run stands at a slice.
func (p *Parked) Has(key store.Key) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.runs[key] != nil
}

// Take hands over the run that stands at a slice, if there is one.
func (p *Parked) Take(key store.Key) (Run, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	parked := p.runs[key]
	if parked == nil {
		return Run{}, false
	}
	delete(p.runs, key)
	parked.expiry.Stop()
	return parked.Run, true
}

// Close closes every run, and each that is parked later.
func (p *Parked) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, parked := range p.runs {
		parked.expiry.Stop()
		parked.Body.Close()
	}
	clear(p.runs)
	p.limit = 0
}
