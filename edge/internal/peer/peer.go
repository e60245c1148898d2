// Package peer carries a client's request from the edge that accepted it to the edge that holds the object,
// over multiplexed HTTP/2.
package peer

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http2"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// The fields that edges say to each other. Prefix starts them all, and no client or origin may send one.
const (
	Prefix = "Covey-"

	schemeField = Prefix + "Scheme"
	clientField = Prefix + "Client"
	pageField   = Prefix + "Page"
	// workingField marks the 102 by which a holder says that it is alive and waits for the origin.
	workingField = Prefix + "Working"

	// UncacheableField on a response says that the next such request may as well go straight to the origin.
	UncacheableField = Prefix + "Uncacheable"
	// RefusedField on a response says that the holder did not try: the entry edge should.
	RefusedField = Prefix + "Refused"
)

// DropFields removes the cluster's own fields from a header.
func DropFields(h http.Header) {
	for name := range h {
		if strings.HasPrefix(name, Prefix) {
			delete(h, name)
		}
	}
}

// Hop is what the entry edge knows about a request and the holder cannot see.
type Hop struct {
	Scheme, Client string
	Page           uint64
}

// HopOf reads what the entry edge said.
func HopOf(f httpcache.Fields) Hop {
	hop := Hop{Scheme: "http", Client: httpcache.Value(f, clientField)}
	if httpcache.Value(f, schemeField) == "https" {
		hop.Scheme = "https"
	}
	if page, present := f.Field(pageField); present {
		hop.Page, _ = strconv.ParseUint(page, 16, 64)
	}
	return hop
}

// SayWorking tells the entry edge that the answer will take as long as the origin does. Without it, a slow
// origin would look like a dead peer.
func SayWorking(w http.ResponseWriter) {
	w.Header()[workingField] = []string{"1"}
	w.WriteHeader(http.StatusProcessing)
	delete(w.Header(), workingField)
}

const (
	// streamWindow bounds what an entry edge buffers for each slow client.
	streamWindow = 256 << 10
	// minPingTimeout keeps a busy link, with every request on it, from being taken for a dead one.
	minPingTimeout = 3 * time.Second
)

var errSilent = errors.New("silent for longer than peer_timeout")

// Client sends requests to other edges.
type Client struct {
	transport *http.Transport
	scheme    string
	timeout   time.Duration
}

// NewClient returns a client that gives up on a peer after timeout without a sign of life. A nil tlsConfig
// means cleartext.
func NewClient(tlsConfig *tls.Config, timeout time.Duration) *Client {
	c := &Client{scheme: "http", timeout: timeout, transport: &http.Transport{
		DialContext:         (&net.Dialer{Timeout: timeout}).DialContext,
		TLSClientConfig:     tlsConfig,
		TLSHandshakeTimeout: timeout,
		Protocols:           new(http.Protocols),
		DisableCompression:  true,
		IdleConnTimeout:     time.Minute,
		HTTP2: &http.HTTP2Config{
			MaxReceiveBufferPerStream: streamWindow,
			MaxReadFrameSize:          streamWindow,
			SendPingTimeout:           timeout,
			PingTimeout:               max(timeout, minPingTimeout),
			WriteByteTimeout:          max(timeout, minPingTimeout),
		},
	}}
	if tlsConfig != nil {
		c.scheme = "https"
	}
	c.transport.Protocols.SetHTTP2(tlsConfig != nil)
	c.transport.Protocols.SetUnencryptedHTTP2(tlsConfig == nil)
	return c
}

// Close closes the idle links.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// Forward sends a request without a body to the edge at addr, and passes the origin's 1xx responses to interim.
// It changes req.
func (c *Client) Forward(ctx context.Context, addr string, req *http.Request, hop Hop, interim func(int, http.Header)) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	silence := time.AfterFunc(c.timeout, func() { cancel(errSilent) })
	defer silence.Stop()
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{Got1xxResponse: func(status int, h textproto.MIMEHeader) error {
		silence.Stop()
		if len(h[workingField]) == 0 {
			interim(status, http.Header(h))
		}
		return nil
	}})
	req.URL.Scheme, req.URL.Host = c.scheme, addr
	req.Header[schemeField] = []string{hop.Scheme}
	req.Header[clientField] = []string{hop.Client}
	if hop.Page != 0 {
		req.Header[pageField] = []string{strconv.FormatUint(hop.Page, 16)}
	}
	resp, err := c.transport.RoundTrip(req.WithContext(ctx))
	if err != nil {
		if cause := context.Cause(ctx); cause != nil {
			err = cause
		}
		cancel(nil)
		return nil, fmt.Errorf("peer %s: %w", addr, err)
	}
	resp.Body = cancelOnClose{resp.Body, cancel}
	return resp, nil
}

type cancelOnClose struct {
	io.ReadCloser
	cancel context.CancelCauseFunc
}

func (b cancelOnClose) Close() error {
	defer b.cancel(nil)
	return b.ReadCloser.Close()
}

// LinkBroke reports whether an error from reading a holder's body means that the holder is gone. The body's
// end does not, nor does a reset of this one stream, by which a live holder says that the origin failed.
func LinkBroke(err error) bool {
	_, reset := errors.AsType[http2.StreamError](err)
	return !reset && err != io.EOF //nolint:errorlint // an error that wraps EOF is a broken connection
}
