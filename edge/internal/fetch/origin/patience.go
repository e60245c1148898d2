package origin

import (
	"context"
	"math/rand/v2"
	"net/http"
	"strings"
	"time"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/internal/wait"
)

// backoff spaces the tries at an origin that has no room just now.
type backoff struct{ pause time.Duration }

func (b *backoff) wait(ctx context.Context) error {
	const longest = 50 * time.Millisecond
	b.pause = min(2*b.pause+time.Millisecond, longest)
	return wait.For(ctx, b.pause/2+rand.N(b.pause))
}

// mayIdle reports whether a response is a feed, in which silence between events is no fault.
func mayIdle(resp *http.Response) bool {
	fields := httpcache.Header(resp.Header)
	if httpcache.IsStream(fields) {
		return true
	}
	// The types below are also those of plain files, which have a length, a validator or a lifetime.
	if resp.ContentLength >= 0 || httpcache.Has(fields, "Etag") || httpcache.Has(fields, "Last-Modified") ||
		httpcache.StatesLifetime(resp.Header) && !httpcache.ForbidsSharing(fields) {
		return false
	}
	switch mediaType := httpcache.MediaType(resp.Header.Get("Content-Type")); mediaType {
	case "application/x-ndjson", "application/ndjson", "application/jsonl", "application/json-seq", "application/stream+json":
		return true
	default:
		// X-Accel-Buffering is how applications tell nginx of a feed.
		return strings.HasPrefix(mediaType, "application/connect+") || strings.EqualFold(resp.Header.Get("X-Accel-Buffering"), "no")
	}
}

// allowSilence lifts client_timeout from the body of a request that has turned out to be one side of a conversation.
func (b *requestBody) allowSilence() {
	if b == nil {
		return
	}
	if source, can := b.source.(interface{ AllowSilence() }); can {
		source.AllowSilence()
	}
}
