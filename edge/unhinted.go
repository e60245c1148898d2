package edge

import (
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
)

// This file tells the coordinator which objects a hint would only make a browser download twice.

const (
	// remindAfter brings the news to a new coordinator.
	remindAfter = time.Minute
	maxVerdicts = 1024
	// verdictRest lets verdicts gather into one message.
	verdictRest = 100 * time.Millisecond
)

type verdict struct {
	id       uint64
	unhinted bool
}

// verdicts are those waiting to be sent. What does not fit is dropped, until a hit repeats it.
type verdicts struct {
	waiting chan verdict
	// told has by ID when an object was last said to be unhinted. It forgets on collision.
	told [1 << 12]struct {
		id atomic.Uint64
		at atomic.Int64
	}
}

func (v *verdicts) tell(id uint64, unhinted bool, now store.Time) {
	if last := &v.told[id%uint64(len(v.told))]; unhinted {
		last.id.Store(id)
		last.at.Store(int64(now))
	} else if !last.id.CompareAndSwap(id, 0) {
		return // There is nothing to take back.
	}
	select {
	case v.waiting <- verdict{id, unhinted}:
	default:
	}
}

// remind repeats that an object is unhinted. Those that share a slot take turns.
func (v *verdicts) remind(id uint64, now store.Time) {
	if now.Sub(store.Time(v.told[id%uint64(len(v.told))].at.Load())) >= remindAfter {
		v.tell(id, true, now)
	}
}

func (e *Edge) sendVerdicts() {
	waiting := e.pages.scans.verdicts.waiting
	for {
		var first verdict
		select {
		case first = <-waiting:
		case <-e.life.Done():
			return
		}
		latest := map[uint64]bool{first.id: first.unhinted}
		for range len(waiting) {
			next := <-waiting
			latest[next.id] = next.unhinted
		}
		news := new(api.LearnRequest)
		for id, unhinted := range latest {
			if unhinted {
				news.Unhinted = append(news.Unhinted, id)
			} else {
				news.Hintable = append(news.Hintable, id)
			}
		}
		_ = e.cluster.Learn(news) // Hits repeat what is lost.
		time.Sleep(verdictRest)
	}
}

// unhinted reports whether a response may be a page's object, and is one that a browser would ask for again.
func (q *request) unhinted(a *answer) bool {
	mediaType := httpcache.MediaType(a.header.Get("Content-Type"))
	if a.status == http.StatusOK && (strings.HasSuffix(mediaType, "html") || strings.HasSuffix(mediaType, "json")) {
		return false
	}
	header := a.header
	if len(q.rule.RemoveHeaders)+len(q.rule.SetHeaders) > 0 {
		header = header.Clone()
		for _, name := range q.rule.RemoveHeaders {
			delete(header, name)
		}
		for name, value := range q.rule.SetHeaders {
			header[name] = []string{value}
		}
	}
	return !httpcache.BrowserReuses(a.status, header, a.received.Std(), a.terms.Lifetime)
}

// notePassedObject covers an object that was hinted for being cached, and has ceased to be.
func (x *exchange) notePassedObject(resp *http.Response) {
	switch x.destination() {
	case "script", "style", "font", "image":
		if resp.StatusCode == http.StatusOK && x.passedAudience(resp) != api.Audience_AUDIENCE_UNSPECIFIED &&
			x.unhinted(&answer{status: resp.StatusCode, header: resp.Header, received: x.now}) {
			x.edge.pages.scans.verdicts.remind(x.id, x.now)
		}
	}
}
