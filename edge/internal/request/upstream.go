package request

import (
	"cmp"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// Upstream is what was done for a request beyond this edge, until the response's header came. Each edge on the way
// adds its part and hands the whole back, so the edge that the client reached has all of it.
type Upstream struct {
	// Holder is named by its ID, and Shield by its region. One that had no part has no name.
	Holder, Shield Part
	// Origin is the one that was asked last, and OriginTime how long all attempts took to a header or a failure.
	Origin     string
	OriginTime time.Duration
	// RequestID is what the origin was sent in IDField.
	RequestID string
	// Reason is that of the last edge on the way. Read it through Result.Reason.
	Reason string
}

// Part is how another edge or region answered.
type Part struct {
	Name    string
	Outcome Outcome
}

// HolderPart tells what the holder did, whether its response came by a hop or by page pull.
func (r *Result) HolderPart() Part {
	switch {
	case r.Holder == "":
		return r.Upstream.Holder
	case r.HolderCache.Hit:
		return Part{r.Holder, Hit}
	}
	return Part{r.Holder, Miss}
}

// Final is the outcome for the whole CDN. A hit on the holder or at the shield is a hit.
func (r *Result) Final() Outcome {
	o := r.Outcome
	if o == Peer {
		o = r.HolderPart().Outcome
	}
	if r.Upstream.Shield.Name != "" && (o == Miss || o == Pass) {
		return r.Upstream.Shield.Outcome
	}
	return o
}

// Reason says why the request needed the origin: why its response was not stored, or else why no stored one would do,
// or why it failed. It is a token of Cache-Status, and empty if the origin was not needed.
func (r *Result) Reason() string {
	own := string(r.Cache.Forward)
	switch r.Final() {
	case Hit, Plan, Redirected, Denied, Limited, Purged:
		return ""
	case Stale:
		if own == "" {
			return ""
		}
	case Refused:
		if r.Status < 500 {
			return ""
		}
		own = r.Cache.Detail
	case Pass:
		own = cmp.Or(r.Cache.Detail, own)
	case Failed:
		if own = r.Cache.Detail; r.Status < 500 {
			return "broke-off"
		}
	case Miss:
		if r.Cache.Detail == NotAdmitted {
			own = NotAdmitted
		}
	}
	if r.Outcome == Peer {
		return r.Upstream.Reason
	} else if r.Upstream.Shield.Name != "" {
		return cmp.Or(r.Upstream.Reason, own)
	}
	return own
}

// NotAdmitted is the reason for a response that could be stored, but is not worth its room.
const NotAdmitted = "not-admitted"

// Account is what an edge tells the one that asked it, for ReadAccount.
func (r *Result) Account() string {
	u := &r.Upstream
	v := url.Values{"outcome": {r.Outcome.String()}, "reason": {r.Reason()}}
	if r.Outcome == Peer { // A shield answers for its whole region.
		v.Set("outcome", r.HolderPart().Outcome.String())
	}
	if u.Shield.Name != "" {
		v["shield"] = []string{u.Shield.Name, u.Shield.Outcome.String()}
	}
	if u.Origin != "" {
		v["origin"] = []string{u.Origin, strconv.FormatInt(u.OriginTime.Microseconds(), 10)}
	}
	if u.RequestID != "" {
		v.Set("id", u.RequestID)
	}
	return v.Encode()
}

// ReadAccount takes in what the next edge has said, and returns that edge's outcome. A plain hit comes without an
// account, as does any response of an earlier release, so Cache-Status stands in.
func (u *Upstream) ReadAccount(account, cacheStatus string) Outcome {
	if account == "" {
		return u.readCacheStatus(cacheStatus)
	}
	v, _ := url.ParseQuery(account)
	u.Reason, u.RequestID = v.Get("reason"), cmp.Or(v.Get("id"), u.RequestID)
	if shield := v["shield"]; len(shield) > 1 {
		u.Shield = Part{shield[0], outcomeNamed(shield[1])}
	}
	if origin := v["origin"]; len(origin) > 1 {
		micros, _ := strconv.ParseInt(origin[1], 10, 64)
		u.Origin, u.OriginTime = origin[0], u.OriginTime+time.Duration(micros)*time.Microsecond
	}
	return outcomeNamed(v.Get("outcome"))
}

// outcomeNamed takes an outcome of a later release for a miss.
func outcomeNamed(name string) Outcome {
	if at := slices.Index(outcomeNames[:], name); at >= 0 {
		return Outcome(at)
	}
	return Miss
}

func (u *Upstream) readCacheStatus(field string) Outcome {
	_, member := cutLast(field, ',')
	if strings.Contains(member, "; hit") {
		return Hit
	}
	forward, detail := httpcache.Forward(parameter(member, "fwd")), parameter(member, "detail")
	switch u.Reason = strings.Clone(string(forward)); {
	case strings.Contains(member, "; collapsed"):
		return Collapsed
	case parameter(member, "fwd-status") == "304" && forward == httpcache.ForwardStale:
		return Revalidated
	case strings.Contains(member, "; stored"):
		return Miss
	}
	u.Reason = strings.Clone(cmp.Or(detail, u.Reason))
	return Pass
}
