package edge

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// strangerWait is how long a request waits for the headers of another user's fetch, which may be a long poll.
const strangerWait = 1500 * time.Millisecond

var errStranger = errors.New("another user's fetch is no guide to this one")

// awaitLeader waits for the result of x.flight. It fails with errStranger if the request had better go by itself.
func (x *exchange) awaitLeader() (fill.Result, error) {
	ctx := x.r.Context()
	if result, known := x.flight.Result(); known && result.Err == nil || !x.mayBePoll() {
		return x.flight.Wait(ctx)
	}
	brief, cancel := context.WithTimeout(ctx, strangerWait)
	defer cancel()
	result, err := x.flight.Wait(brief)
	switch {
	case ctx.Err() != nil, err == nil && (result.Err == nil || errors.Is(result.Err, fill.ErrAbandoned)):
		return result, err
	case x.flight.Credentials.Load() != x.credentials(), strings.Contains(httpcache.Value(x.fields, "Accept"), "text/event-stream"):
		return result, errStranger
	}
	return x.flight.Wait(ctx)
}

// mayBePoll is false for an object that has been shared before, and for what a browser loads as part of a page.
func (x *exchange) mayBePoll() bool {
	switch httpcache.Value(x.fields, "Sec-Fetch-Dest") {
	case "image", "style", "script", "font", "audio", "video", "track":
		return false
	}
	return x.entry == nil
}

// credentials is a digest of the fields by which an origin may tell users apart, or 0 if there are none.
func (x *exchange) credentials() (digest uint64) {
	for name := range x.r.Header {
		if !namesUser(name) {
			continue
		}
		if value, sent := x.selecting().Field(name); sent {
			digest += xxhash.Sum64String(value)
		}
	}
	return digest
}

// namesUser guesses by a field's canonical name. An application's own fields count, and those that proxies and
// tracing add to every request do not.
func namesUser(name string) bool {
	if strings.HasPrefix(name, "X-") {
		return !containsAny(name, "Forwarded", "-Ip", "Request", "Trace", "Correlation", "-B3-", "Envoy", "Datadog", "Varnish")
	}
	return name != "User-Agent" && !strings.HasPrefix(name, "Sec-") &&
		containsAny(name, "Cookie", "Auth", "Token", "Key", "key", "Session", "User", "Last-Event-Id")
}

func containsAny(text string, words ...string) bool {
	for _, word := range words {
		if strings.Contains(text, word) {
			return true
		}
	}
	return false
}
