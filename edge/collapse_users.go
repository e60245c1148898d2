package edge

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// One user must not wait long for another's fetch, which may be a long poll.

// credentials is a digest of the fields by which an origin may tell users apart, or 0 if there are none.
func (t *attempt) credentials() (digest uint64) {
	for name := range t.Header() {
		if !namesUser(name) {
			continue
		}
		if value, sent := t.Selecting().Field(name); sent {
			digest += xxhash.Sum64String(value)
		}
	}
	return digest
}

// otherUserWait is how long a request waits for the headers of another user's fetch.
const otherUserWait = 1500 * time.Millisecond

var errOtherUser = errors.New("another user's fetch is no guide to this one")

// awaitLeader waits for the result of x.flight. It fails with errOtherUser if the request had better go by itself.
func (x *exchange) awaitLeader() (fill.Result, error) {
	ctx := x.r.Context()
	if result, known := x.flight.Result(); known && result.Err == nil || !x.mayBePoll() {
		return x.flight.Wait(ctx)
	}
	brief, cancel := context.WithTimeout(ctx, otherUserWait)
	defer cancel()
	result, err := x.flight.Wait(brief)
	switch {
	case ctx.Err() != nil, err == nil && (result.Err == nil || errors.Is(result.Err, fill.ErrAbandoned)):
		return result, err
	case x.flight.Credentials.Load() != x.credentials(), strings.Contains(httpcache.Value(x.Fields, "Accept"), "text/event-stream"):
		return result, errOtherUser
	}
	return x.flight.Wait(ctx)
}

// mayBePoll is false for an object that has been shared before, and for what a browser loads as part of a page.
func (t *attempt) mayBePoll() bool {
	switch httpcache.Value(t.Fields, "Sec-Fetch-Dest") {
	case "image", "style", "script", "font", "audio", "video", "track":
		return false
	}
	return t.entry == nil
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
	return slices.ContainsFunc(words, func(word string) bool { return strings.Contains(text, word) })
}
