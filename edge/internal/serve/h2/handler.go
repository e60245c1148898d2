package h2

import (
	"context"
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
	r, err := c.httpRequest()
	if err != nil {
		c.refuse(http.StatusBadRequest)
		return c.spend(resetCost + creditPerResponse)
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

func (c *conn) httpRequest() (r http.Request, err error) {
	in := &c.request
	r = http.Request{
		Method: in.Method, Host: in.Authority, RequestURI: in.Path,
		Proto: in.Protocol, ProtoMajor: 2,
		Header: in.header(), Body: http.NoBody,
		RemoteAddr: in.RemoteAddr, TLS: c.tlsState,
	}
	for name := range declaredTrailers(r.Header) {
		if r.Trailer == nil {
			r.Trailer = make(http.Header)
		}
		r.Trailer[name] = nil
	}
	delete(r.Header, "Trailer")
	if in.Method == http.MethodConnect {
		r.URL, r.RequestURI = &url.URL{Host: in.Authority}, in.Authority
		return r, nil
	}
	r.URL, err = url.ParseRequestURI(in.Path)
	return r, err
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
