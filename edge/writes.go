package edge

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/feature/apppurge"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// maxWriteResponse is the largest response to a write that is held back to update the copy.
const maxWriteResponse = 256 << 10

var errDelegated = errors.New("a peer that this edge has promised not to store it does not answer")

// What a write does to the copies that it makes obsolete.
const (
	copiesDiscarded = "discarded"
	copiesRefetched = "refetched"
	copiesReplaced  = "replaced" // by the write's own response, on this edge
	copiesChanged   = "changed"  // the rows were sent to the copies of their table
)

// forwardWrite is forward for an unsafe method. It removes what the write has made obsolete from every edge,
// before the writer hears of its success (RFC 9111 §4.4). A write whose fate is unknown counts as done.
//
// To update a copy is to remove it all the same and then store a new one, so no read can see the old. A table's
// changed rows go to every edge with the purge.
func (x *exchange) forwardWrite() (resp *http.Response, err error) {
	update := x.Rule.UpdateOnWrite && rand.Float64() < x.Rule.UpdateProbability
	var write *store.Write
	if update && x.Rule.Table == "" {
		write = x.edge.store.Purges.BeginWrite(x.Name)
		defer write.End()
	}
	mayKeep := write != nil && write.Held()
	if mayKeep {
		claim := x.edge.cluster.Writes.Claim(x.Name, true)
		defer claim.End()
		mayKeep = claim.Share()
	}
	var change []byte
	sent := store.Now()
	if x.Rule.Table == "" {
		resp, err = x.forward()
	} else {
		resp, change, err = writeTable(x, update)
	}
	received := store.Now()
	effects := writeEffects{&x.attempt}
	if !x.mayHaveWritten(resp, err) {
		x.edge.cluster.Writes.Invalidate(context.WithoutCancel(x.r.Context()), effects.namedGroups(resp)...)
		return resp, err
	}
	update = update && err == nil
	x.edge.cluster.Writes.InvalidateTable(context.WithoutCancel(x.r.Context()), change, effects.obsoleted(resp, update)...)
	if update && mayKeep && effects.representsTarget(resp) {
		effects.keepWritten(write, resp, &request.Answer{Status: resp.StatusCode, Header: resp.Header, Sent: sent, Received: received})
	}
	fate := copiesDiscarded
	switch {
	case change != nil:
		fate = copiesChanged
	case x.Cache.Stored:
		fate = copiesReplaced
	case update && write != nil:
		fate = copiesRefetched
	}
	x.edge.metrics.writes.WithLabelValues(fate).Inc()
	return resp, err
}

// verdictWait is how long the origin's answer to a write is awaited after the writer has left.
const verdictWait = time.Second

// awaitVerdict is askOrigin for a write. If that ended as soon as the writer left, anyone could have a file purged
// by hanging up on a POST that the origin would have refused.
func (x *exchange) awaitVerdict(req *http.Request) (*http.Response, error) {
	client, upload := x.r.Context(), x.upload
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(client))
	// Once the origin has answered, whoever reads the body closes it when the client leaves.
	defer context.AfterFunc(client, func() {
		if !upload.unfinished() {
			time.Sleep(verdictWait)
		}
		cancel(context.Cause(client))
	})()
	return x.askOrigin(ctx, req)
}

// mayHaveWritten is true if the write succeeded, or if its fate is unknown. One that its writer broke off has failed.
func (x *exchange) mayHaveWritten(resp *http.Response, err error) bool {
	// Every gRPC call is a POST, to a path that no GET is for.
	if err == nil {
		return httpcache.Invalidates(x.Method, resp.StatusCode) && !httpcache.IsGRPC(httpcache.Header(resp.Header))
	}
	left := x.r.Context().Err() != nil
	brokenOff := errors.Is(err, origin.ErrRequestBody) || left && (x.upload.unfinished() || httpcache.IsGRPC(x.Fields))
	return !brokenOff && !origin.NeverSent(err)
}

// writeEffects are what a write means for the cache. They have no part in the answer to the client.
type writeEffects struct{ *attempt }

// obsoleted returns the purges that a write calls for, that of its target first.
func (m writeEffects) obsoleted(resp *http.Response, refresh bool) (purges []*api.Purge) {
	for _, name := range m.writtenNames(resp) {
		purges = append(purges, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_NAME, Value: []byte(name), Refresh: refresh})
	}
	for _, tag := range m.Rule.DependentTags {
		purges = append(purges, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_TAG, Value: []byte(tag), Refresh: refresh})
	}
	return append(purges, m.namedGroups(resp)...)
}

// namedGroups returns the purges that the response itself asks for, whatever its status.
func (m writeEffects) namedGroups(resp *http.Response) []*api.Purge {
	if resp == nil {
		return nil
	}
	return apppurge.Groups(m.Host, resp.Header)
}

// writtenNames returns the name of a write's target, those that its rule makes depend on it, and those on the
// same host that its response points to.
func (m writeEffects) writtenNames(resp *http.Response) []string {
	names := []string{m.Name}
	for _, dependent := range m.Rule.DependentURLs {
		names = append(names, m.resolve(dependent))
	}
	if resp != nil {
		for _, field := range [...]string{"Location", "Content-Location"} {
			if name := m.resolve(resp.Header.Get(field)); strings.HasPrefix(store.Normal(name), store.Normal(m.Host+"/")) {
				names = append(names, name)
			}
		}
	}
	// Two spellings would count as two purges, as if another write had come between.
	seen := map[string]bool{"": true}
	return slices.DeleteFunc(names, func(name string) bool {
		normal := store.Normal(name)
		repeated := seen[normal]
		seen[normal] = true
		return repeated
	})
}

// representsTarget reports whether the response to a write may answer a GET of its target (RFC 9110 §9.3.3,
// RFC 5789 §2). That to a PUT or DELETE never may.
func (m writeEffects) representsTarget(resp *http.Response) bool {
	fields := httpcache.Header(resp.Header)
	coding := httpcache.ParseCoding(httpcache.Value(fields, "Content-Encoding"))
	// Unlike a fill, a write reaches the origin with all of its query and cookies.
	cookies := httpcache.Has(m.Fields, "Cookie") || httpcache.Has(fields, "Set-Cookie")
	asKeyed := m.Target == m.KeyedTarget() && (!cookies || !m.Rule.HidesCookies())
	framed := (resp.ContentLength >= 0 || len(resp.TransferEncoding) > 0) && len(resp.Trailer) == 0
	return (m.Method == http.MethodPost || m.Method == http.MethodPatch) && resp.StatusCode == http.StatusOK &&
		store.Normal(m.resolve(resp.Header.Get("Content-Location"))) == store.Normal(m.Name) && httpcache.StatesLifetime(resp.Header) &&
		asKeyed && framed && (coding == httpcache.Identity || coding == m.OfferedCoding())
}

// keepWritten stores a write's response if it may be shared, and leaves its body for the writer to read.
func (m writeEffects) keepWritten(write *store.Write, resp *http.Response, a *request.Answer) {
	if m.Judge(a); a.Terms.Refusal != "" || resp.ContentLength > maxWriteResponse || !m.edge.store.Reserve(maxWriteResponse) {
		return
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxWriteResponse+1))
	m.edge.store.Release(maxWriteResponse)
	var rest io.Reader = resp.Body
	if err != nil {
		rest = brokenReader{err}
	}
	resp.Body = readCloser{io.MultiReader(bytes.NewReader(body), rest), resp.Body}
	if err != nil || len(body) > maxWriteResponse {
		return
	}
	a.Size = int64(len(body))
	draft := m.Draft(a)
	draft.SetBody(body)
	_, err = write.Put(draft)
	m.Cache.Stored = err == nil
}

// brokenReader repeats the error that ended a body.
type brokenReader struct{ err error }

func (r brokenReader) Read([]byte) (int, error) { return 0, r.err }

// resolve returns the name of a URL that may be relative to the request's, or "" if it is none.
func (t *attempt) resolve(reference string) string {
	base, err := url.Parse(t.Scheme + "://" + t.Host + request.EscapePath(t.Target))
	if err != nil || reference == "" {
		return ""
	}
	reference = request.EscapePath(reference)
	resolved, err := base.Parse(reference)
	if err != nil {
		return ""
	}
	name, _ := t.Settings.NameOf(resolved.String())
	return name
}

type readCloser struct {
	io.Reader
	io.Closer
}

// restoreIfMatch undoes in a request's If-Match what store.SetCoding did to the origin's ETag, since a weak tag never
// matches. One that the origin itself made weak stays so: some origins expect those back as they gave them.
func (x *exchange) restoreIfMatch(h http.Header) {
	condition := httpcache.Value(httpcache.Header(h), "If-Match")
	if !strings.Contains(condition, `W/"`) || x.Rule.Bypass {
		return
	}
	tags := slices.Collect(httpcache.Members(condition))
	current := x.storedTag(tags)
	if current == "" {
		current = x.originTag(condition)
	}
	if i := slices.Index(tags, "W/"+current); i >= 0 {
		tags[i] = current
		h.Set("If-Match", strings.Join(tags, ", "))
	}
}

// storedTag returns the origin's own form of one of the weak tags, if this edge holds a response with it.
func (t *attempt) storedTag(tags []string) string {
	variants := t.edge.store.LoadVariants(t.Name)
	defer variants.Release()
	for _, entry := range variants {
		if tag := httpcache.Value(entry.OriginalHead(), "Etag"); slices.Contains(tags, "W/"+strings.TrimPrefix(tag, "W/")) {
			return tag
		}
	}
	return ""
}

// originTag asks the origin for the target's ETag, as this client. If the condition holds, no body comes.
func (x *exchange) originTag(condition string) string {
	req := x.SharedRequest()
	if req.Method = http.MethodGet; httpcache.IsSafe(x.Method) {
		req.Method = http.MethodHead // The link may be good for one download.
	}
	for name := range req.Header {
		if name == "Expect" || strings.HasPrefix(name, "If-") || strings.HasPrefix(name, "Content-") || containsAny(name, "Method", "Idempotency") {
			delete(req.Header, name)
		}
	}
	req.Header.Set("If-None-Match", condition)
	resp, err := x.askOrigin(x.r.Context(), req)
	if err != nil {
		return ""
	}
	defer resp.Body.Close()
	return resp.Header.Get("Etag")
}
