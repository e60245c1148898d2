package h2

import (
	"context"
	"crypto/tls"
	"iter"
	"net/http"
	"net/url"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
	"github.com/covey-cdn/covey/internal/stack"
)

// startHandler gives the request just read to the http.Handler.
func (c *conn) startHandler() error {
	r, err := c.request.toHTTP(c.tlsState)
	if err != nil {
		c.refuse(http.StatusBadRequest)
		return c.flood.spend(resetCost + creditPerResponse)
	}
	st := c.openStream()
	var ctx context.Context
	ctx, st.cancel = context.WithCancel(c.ctx)
	request := r.WithContext(ctx)
	if !st.requestEnded {
		st.body = &requestBody{
			conn: c, stream: st, request: request,
			receive:       inflow{window: streamReceiveWindow},
			missing:       c.block.contentLength,
			wantsContinue: httpguts.HeaderValuesContainsToken(r.Header["Expect"], "100-continue"),
		}
		request.Body, request.ContentLength = st.body, c.block.contentLength
	}
	c.handlers++
	go c.runHandler(&responseWriter{conn: c, stream: st, isHead: r.Method == http.MethodHead}, request)
	return nil
}

func (r *request) toHTTP(state *tls.ConnectionState) (out http.Request, err error) {
	out = http.Request{
		Method: r.Method, Host: r.Authority, RequestURI: r.Path,
		Proto: r.Protocol, ProtoMajor: 2,
		Header: r.header(), Body: http.NoBody,
		RemoteAddr: r.RemoteAddr, TLS: state,
	}
	for name := range declaredTrailers(out.Header) {
		if out.Trailer == nil {
			out.Trailer = make(http.Header)
		}
		out.Trailer[name] = nil
	}
	delete(out.Header, "Trailer")
	if r.Method == http.MethodConnect {
		out.URL, out.RequestURI = &url.URL{Host: r.Authority}, r.Authority
		return out, nil
	}
	out.URL, err = url.ParseRequestURI(r.Path)
	return out, err
}

// declaredTrailers yields the permitted names in the Trailer field.
func declaredTrailers(header http.Header) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range header["Trailer"] {
			for name := range strings.SplitSeq(line, ",") {
				name = http.CanonicalHeaderKey(strings.TrimSpace(name))
				if name != "" && httpguts.ValidTrailerHeader(name) && !yield(name) {
					return
				}
			}
		}
	}
}

func (c *conn) runHandler(w *responseWriter, r *http.Request) {
	stack.Grow()
	returned := false
	defer func() {
		fastpath.LogPanic(c.cfg.Logger, recover())
		w.finish(returned)
		w.stream.cancel()
	}()
	c.cfg.Handler.ServeHTTP(w, r)
	returned = true
}
