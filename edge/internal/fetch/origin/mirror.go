package origin

import (
	"context"
	"net/http"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// Mirrors often give the same file different validators, as when those are made from the time of a copy. Only the
// mirror that began a download can then go on with it.

type versionKey struct{}

// ForVersion marks the requests of a context as GETs that go on with the response that had a strong validator. They
// are sent to each origin in turn, until one has that version. An empty validator marks nothing.
func ForVersion(ctx context.Context, validator string) context.Context {
	return context.WithValue(ctx, versionKey{}, validator)
}

// findVersion returns the answer of a server that has a version, or else the first that any gave.
func (p *Pool) findVersion(req *http.Request, version string, order []*server, sent *bool) (first *http.Response, err error) {
	id := xxhash.Sum64String(version)
	last, _ := p.mirrors.Get(id)
	if i := slices.Index(order, last); i > 0 {
		order = slices.Concat(order[i:i+1], order[:i], order[i+1:])
	}
	for i, s := range order {
		if first != nil && !httpcache.IsError(first.StatusCode) && s.down.Load() {
			continue // The file has most likely changed, and a dead server must not hold up that news.
		}
		resp, failure := p.tryInTurn(req, order[i:i+1], sent)
		switch {
		case failure != nil:
			err = failure
		case hasVersion(resp, version):
			if p.mirrors.Put(id, s); first != nil {
				first.Body.Close()
			}
			return resp, nil
		case first == nil:
			first = resp
		case httpcache.IsError(first.StatusCode):
			first.Body.Close()
			first = resp
		default:
			resp.Body.Close()
		}
		if req.Context().Err() != nil {
			break
		}
	}
	p.mirrors.Delete(id) // It may be down, and must not be waited for again.
	if first != nil {
		return first, nil
	}
	return nil, err
}

func hasVersion(resp *http.Response, version string) bool {
	fields := httpcache.Header(resp.Header)
	if resp.StatusCode == http.StatusPartialContent && !httpcache.HasValidator(fields) {
		return true // If-Range held.
	}
	found := resp.StatusCode == http.StatusOK || resp.StatusCode == http.StatusPartialContent
	return found && (httpcache.Value(fields, "Etag") == version || httpcache.Value(fields, "Last-Modified") == version)
}
