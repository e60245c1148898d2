package edge

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"slices"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/peer"
)

var errFraming = errors.New("the origin's response does not say clearly where its body ends")

// mendResponse makes an origin's response one that every protocol can carry, with the meaning that it was sent with.
func mendResponse(resp *http.Response, method string) error {
	overlooked := httpcache.MendFields(resp.Header)
	if len(overlooked["Trailer"]) > 0 {
		delete(resp.Header, "Trailer")
	}
	for name := range resp.Trailer {
		if strings.Contains(name, " ") {
			delete(resp.Trailer, name)
		}
	}
	codings, lengths := overlooked["Transfer-Encoding"], resp.Header["Content-Length"]
	if len(codings)+len(overlooked["Content-Length"]) == 0 {
		return nil
	}
	bodiless := method == http.MethodHead || resp.StatusCode < http.StatusOK ||
		resp.StatusCode == http.StatusNoContent || resp.StatusCode == http.StatusNotModified
	chunked := len(resp.TransferEncoding) > 0
	// The transport has found no framing, and so hands over all that comes until the connection ends.
	raw := resp.ContentLength < 0 && !chunked

	if len(codings) > 0 || chunked {
		delete(resp.Header, "Content-Length")
		switch {
		case bodiless, len(codings) == 0:
		case !raw, len(codings) > 1, !strings.EqualFold(codings[0], "chunked"):
			return fmt.Errorf("%w: Transfer-Encoding %q", errFraming, codings)
		default:
			resp.TransferEncoding, resp.Body = []string{"chunked"}, readCloser{httputil.NewChunkedReader(resp.Body), resp.Body}
		}
		return nil
	}
	length, err := strconv.ParseUint(lengths[0], 10, 63)
	if err != nil || len(slices.Compact(slices.Clone(lengths))) > 1 {
		return fmt.Errorf("%w: Content-Length %q", errFraming, lengths)
	}
	if resp.Header["Content-Length"] = lengths[:1]; raw {
		resp.ContentLength = int64(length)
		if !bodiless {
			resp.Body = readCloser{&exactReader{io.LimitedReader{R: resp.Body, N: resp.ContentLength}}, resp.Body}
		}
	}
	return nil
}

type readCloser struct {
	io.Reader
	io.Closer
}

// exactReader fails if its source ends early.
type exactReader struct{ limited io.LimitedReader }

func (r *exactReader) Read(p []byte) (int, error) {
	n, err := r.limited.Read(p)
	if r.limited.N == 0 {
		return n, io.EOF
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

// cleanResponse removes from an origin's header what must reach neither the store nor a client.
func (x *exchange) cleanResponse(h http.Header) {
	httpcache.MendFields(h)
	httpcache.DropHopByHop(h)
	peer.DropFields(h)
	delete(h, "Alt-Svc") // It would lead browsers past the edge.
	if x.outcome != outcomeBypass && x.rule.StripCookies {
		delete(h, "Set-Cookie")
		delete(h, "Set-Cookie2")
	}
}
