package scenario

import (
	"context"
	"crypto/tls"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"sync"
	"testing"

	"github.com/quic-go/quic-go/http3"

	"github.com/covey-cdn/covey/internal/run/local"
)

// Protocol is how a client talks to an edge. HTTP2 and HTTP3 use TLS, so their responses are cached apart from
// those of the other two.
type Protocol string

// The protocols that an edge serves.
const (
	HTTP1 Protocol = "h1"
	H2C   Protocol = "h2c"
	HTTP2 Protocol = "h2"
	HTTP3 Protocol = "h3"
)

// Protocols lists them all.
var Protocols = []Protocol{HTTP1, H2C, HTTP2, HTTP3}

// Client sends requests exactly as they are written: it follows no redirect and decodes no body. Fields are
// written as "Name: value". It is safe for concurrent use.
type Client struct {
	Protocol Protocol

	t         testing.TB
	host      string
	edgeFor   func(target string) *local.Edge
	transport http.RoundTripper
	close     func()
}

func newClient(t testing.TB, host string, protocol Protocol, edgeFor func(string) *local.Edge) *Client {
	c := &Client{Protocol: protocol, t: t, host: host, edgeFor: edgeFor}
	selfSigned := &tls.Config{InsecureSkipVerify: true}
	if protocol == HTTP3 {
		transport := &http3.Transport{TLSClientConfig: selfSigned, DisableCompression: true}
		c.transport, c.close = transport, func() { _ = transport.Close() }
	} else {
		transport := &http.Transport{
			TLSClientConfig: selfSigned, DisableCompression: true, Protocols: new(http.Protocols), MaxIdleConnsPerHost: 64,
		}
		transport.Protocols.SetHTTP1(protocol == HTTP1)
		transport.Protocols.SetUnencryptedHTTP2(protocol == H2C)
		transport.Protocols.SetHTTP2(protocol == HTTP2)
		c.transport, c.close = transport, transport.CloseIdleConnections
	}
	t.Cleanup(c.Close)
	return c
}

// Close closes the client's idle connections. The end of the test does too.
func (c *Client) Close() { c.close() }

// URL returns the URL under which the cluster knows a target, as for a purge or a Referer.
func (c *Client) URL(target string) string { return c.scheme() + "://" + c.host + target }

func (c *Client) scheme() string {
	if c.Protocol == HTTP2 || c.Protocol == HTTP3 {
		return "https"
	}
	return "http"
}

// Get sends a GET and reads the whole response.
func (c *Client) Get(target string, fields ...string) *Response {
	c.t.Helper()
	return c.Go(target, fields...).Finish()
}

// Do sends a request and reads the whole response. The body may be nil.
func (c *Client) Do(method, target string, body io.Reader, fields ...string) *Response {
	c.t.Helper()
	return c.Send(c.NewRequest(method, target, body, fields...)).Finish()
}

// Go starts a GET and returns at once.
func (c *Client) Go(target string, fields ...string) *Call {
	c.t.Helper()
	return c.Send(c.NewRequest(http.MethodGet, target, nil, fields...))
}

// NewRequest returns a request for Send, addressed to the edge.
func (c *Client) NewRequest(method, target string, body io.Reader, fields ...string) *http.Request {
	c.t.Helper()
	addrs := c.edgeFor(target).Addrs()
	addr := addrs.HTTP
	if c.scheme() == "https" {
		addr = addrs.TLS
	}
	req, err := http.NewRequest(method, c.scheme()+"://"+addr+target, body)
	if err != nil {
		c.t.Fatalf("making a request: %v", err)
	}
	addFields(req.Header, fields)
	if req.Host = req.Header.Get("Host"); req.Host == "" {
		req.Host = c.host
	}
	req.Header.Del("Host")
	return req
}

// Call is a request under way.
type Call struct {
	response Response
	headed   chan struct{}
	raw      *http.Response
	hangUp   context.CancelFunc
}

// Send starts a request and returns at once.
func (c *Client) Send(req *http.Request) *Call {
	ctx, cancel := context.WithTimeout(c.t.Context(), patience)
	call := &Call{response: Response{t: c.t, request: req.Method + " " + req.URL.RequestURI()}, headed: make(chan struct{}), hangUp: cancel}
	var mu sync.Mutex
	var interim []Interim
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{Got1xxResponse: func(status int, h textproto.MIMEHeader) error {
		mu.Lock()
		defer mu.Unlock()
		interim = append(interim, Interim{status, http.Header(h).Clone()})
		return nil
	}})
	go func() {
		defer close(call.headed)
		r := &call.response
		if call.raw, r.Err = c.transport.RoundTrip(req.WithContext(ctx)); r.Err == nil { //nolint:bodyclose // Finish does, or the context's end
			r.Status, r.Header = call.raw.StatusCode, call.raw.Header
		}
		mu.Lock()
		defer mu.Unlock()
		r.Interim = interim
	}()
	return call
}

// Head waits for the response's header, and returns the response as far as it has been read.
func (c *Call) Head() *Response {
	<-c.headed
	return &c.response
}

// Read lets a test consume a body that is too large to keep.
func (c *Call) Read(p []byte) (int, error) {
	if r := c.Head(); r.Err != nil {
		return 0, r.Err
	}
	return c.raw.Body.Read(p)
}

// ExpectNext waits for the next bytes of the body, and checks them.
func (c *Call) ExpectNext(want string) *Call {
	r := c.Head()
	r.t.Helper()
	got := make([]byte, len(want))
	n, err := io.ReadFull(c, got)
	if r.Body += string(got[:n]); string(got[:n]) != want {
		r.t.Errorf("%s: the body goes on with %s (%v), want %s", r.request, excerpt(string(got[:n])), err, excerpt(want))
	}
	return c
}

// Finish reads the rest of the response.
func (c *Call) Finish() *Response {
	defer c.hangUp()
	r := c.Head()
	if r.Err != nil {
		return r
	}
	defer c.raw.Body.Close()
	rest, err := io.ReadAll(c.raw.Body)
	r.Body, r.Err, r.Trailer = r.Body+string(rest), err, c.raw.Trailer
	return r
}

// FinishAll reads the rest of several responses side by side. Read in turn, one that waits could use up the
// flow-control window of a connection that they share.
func FinishAll(calls ...*Call) []*Response {
	responses := make([]*Response, len(calls))
	var reading sync.WaitGroup
	for i, call := range calls {
		reading.Go(func() { responses[i] = call.Finish() })
	}
	reading.Wait()
	return responses
}

// HangUp abandons the request, as a user who closes the tab.
func (c *Call) HangUp() {
	c.hangUp()
	if c.Head().Err == nil {
		c.raw.Body.Close()
	}
}
