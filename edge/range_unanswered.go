package edge

import (
	"net/http"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
)

// rangeIsForOrigin reports whether x.entry would be sent whole, where a miss might have had the part that it asks for.
func (x *exchange) rangeIsForOrigin() bool {
	// After a miss, the origin has had this very Range.
	if !x.Ranged || x.Outcome == request.Miss && x.Cache.Stored || x.askedForRange || x.Demands.OnlyIfCached {
		return false
	}
	unsized := x.entry.TotalSize < 0 && x.entry.Status == http.StatusOK
	return (unsized || httpcache.RangeInDoubt(x.Fields, int(x.entry.Status), x.entry.Head, len(x.Site.Origins) > 1)) &&
		!x.edge.uncacheable.Has(x.ignoredRangeKey(), x.Now)
}

func (x *exchange) ignoredRangeKey() uint64 {
	unit, _, named := strings.Cut(httpcache.Value(x.Fields, "Range"), "=")
	if !named {
		unit = ""
	}
	return x.ID ^ xxhash.Sum64String(unit+" "+httpcache.Value(x.Fields, "If-Range"))
}

// askForRange leaves a request to the origin. If that fails, or ignores the Range too, x.entry answers after all.
func askForRange(x *exchange) step {
	x.askedForRange = true
	x.SayWorking()
	req := x.OriginRequest()
	resp, err := x.askOrigin(origin.ForVersion(x.r.Context(), req.Header.Get("If-Range")), req)
	if err != nil {
		return deliver
	}
	notUnderstood := resp.StatusCode == http.StatusRequestedRangeNotSatisfiable && resp.Header["Content-Range"] == nil
	if notUnderstood || !isPartial(resp) {
		if resp.Body.Close(); (notUnderstood || resp.StatusCode == http.StatusOK) && x.SpeaksForOthers() && x.credentials() == 0 {
			x.edge.uncacheable.Remember(x.ignoredRangeKey(), x.Now.Add(10*time.Second))
		}
		return deliver
	}
	x.Cache = httpcache.Status{Forward: httpcache.ForwardRequest}
	return x.answerAlone(resp)
}
