package edge

import (
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/placement"
)

// unstoredReasons completes "the last response …" for the details of Cache-Status.
var unstoredReasons = map[httpcache.Refusal]string{
	httpcache.RefusedStatus:        "had a status that answers one request only",
	httpcache.RefusedNoStore:       "had Cache-Control: no-store",
	httpcache.RefusedPrivate:       "had Cache-Control: private",
	httpcache.RefusedSetCookie:     "set a cookie (a rule with strip_cookies would drop it)",
	httpcache.RefusedAuthorization: "answered a request with Authorization, and was not marked public",
	httpcache.RefusedCookie:        "answered a request with cookies, and was neither public nor given a lifetime by the origin (a rule's counts only for static files)",
	httpcache.RefusedVary:          "had a Vary that no request can match",
	httpcache.RefusedNoFreshness:   "had no lifetime and no validator (a rule with default_ttl would give it one)",
	httpcache.RefusedStream:        "was a stream of events",
	refusedTooLarge:                "was too large to store whole, and the origin offers no ranges of it",
	refusedTrailers:                "had trailers",
	refusedUnframed:                "had neither Content-Length nor chunks, so its end could not be told from a failure",
	refusedNotAdmitted:             "is asked for too seldom to be worth its room in a full cache",
	refusedNoMemory:                "did not fit in the memory that was free for fills",
}

// unstored remembers why objects were lately not stored, for `covey explain`. A name may displace another.
type unstored [1 << 12]atomic.Pointer[unstoredNote]

type unstoredNote struct {
	id     uint64
	when   store.Time
	status int
	why    string
}

func (u *unstored) slot(id uint64) *atomic.Pointer[unstoredNote] { return &u[id%uint64(len(u))] }

func (u *unstored) note(q *request, r *result) {
	var why string
	switch r.outcome {
	case outcomeMiss:
		if why = unstoredReasons[httpcache.Refusal(r.cache.Detail)]; why != "" {
			break
		}
		if old := u.slot(q.id).Load(); old != nil && old.id == q.id {
			u.slot(q.id).CompareAndSwap(old, nil)
		}
	case outcomePass:
		why = unstoredReasons[httpcache.Refusal(r.cache.Detail)]
	case outcomeError:
		why = "was cut short, or the origin gave none (the edge's log has the cause)"
	}
	if why != "" {
		u.slot(q.id).Store(&unstoredNote{id: q.id, when: q.now, status: r.status, why: why})
	}
}

// whyUncached tells why this edge does not hold a name, or returns "" if it knows of no reason.
func (e *Edge) whyUncached(name string) string {
	host, target, _ := strings.Cut(name, "/")
	site := e.settings.Load().sites.Site(host)
	if site == nil {
		return ""
	}
	rule, _ := applyRule(site, "/"+target)
	if rule.Bypass {
		return "the rules have this path bypass the cache"
	}
	id := placement.ID(name)
	if note := e.unstored.slot(id).Load(); note != nil && note.id == id {
		return fmt.Sprintf("the last response (%d, %s ago) %s", note.status, store.Now().Sub(note.when).Round(time.Second), note.why)
	}
	return ""
}
