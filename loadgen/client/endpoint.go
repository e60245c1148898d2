package client

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

const dialTimeout = 5 * time.Second

// endpoint is one address of a target, with its connections. Its transport
// dials that address whatever a request names, and follows no redirect.
type endpoint struct {
	target       target
	addr, scheme string
	transport    http.RoundTripper
	close        func()
	// down is set when a dial fails, and cleared when a probe succeeds.
	down   atomic.Bool
	edgeID atomic.Pointer[string]
}

// dialError is a failure before anything was sent.
type dialError struct{ error }

func (e dialError) Unwrap() error { return e.error }

// connect returns an endpoint for an address that is up.
func connect(ctx context.Context, t target, addr string, options Options) (*endpoint, error) {
	e := &endpoint{target: t, addr: addr, scheme: t.scheme}
	e.setID(addr)
	config := &tls.Config{ServerName: t.host, RootCAs: options.Roots, InsecureSkipVerify: options.Roots == nil}
	if options.Protocol == HTTP3 {
		e.scheme = "https"
		config.NextProtos = []string{http3.NextProtoH3}
		conn, err := e.dialQUIC(ctx, "", config, nil)
		if err != nil {
			return nil, fmt.Errorf("no HTTP/3 (an edge serves it at --tls-listen): %w", err)
		}
		_ = conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeNoError), "")
		transport := &http3.Transport{TLSClientConfig: config, Dial: e.dialQUIC, DisableCompression: true}
		e.transport, e.close = transport, func() { transport.Close() }
		return e, nil
	}
	if err := e.probeTCP(ctx, config); err != nil {
		return nil, err
	}
	transport := &http.Transport{
		DialContext: e.dialTCP, TLSClientConfig: config, TLSHandshakeTimeout: dialTimeout,
		DisableCompression: true, MaxIdleConnsPerHost: options.Concurrency * http1Connections,
		IdleConnTimeout: time.Minute, Protocols: new(http.Protocols),
		HTTP2: &http.HTTP2Config{SendPingTimeout: dialTimeout, PingTimeout: dialTimeout},
	}
	transport.Protocols.SetHTTP1(options.Protocol == HTTP1)
	transport.Protocols.SetHTTP2(options.Protocol == HTTP2 && e.scheme == "https")
	transport.Protocols.SetUnencryptedHTTP2(options.Protocol == HTTP2 && e.scheme == "http")
	e.transport, e.close = transport, transport.CloseIdleConnections
	return e, nil
}

// probeTCP checks that the address is up, and settles the scheme.
func (e *endpoint) probeTCP(ctx context.Context, config *tls.Config) error {
	conn, err := e.dialTCP(ctx, "tcp", "")
	if err != nil {
		return err
	}
	defer conn.Close()
	if e.scheme == "http" {
		return nil
	}
	err = tls.Client(conn, config).HandshakeContext(ctx)
	if _, cleartext := errors.AsType[tls.RecordHeaderError](err); e.scheme == "" && (cleartext || errors.Is(err, io.EOF)) {
		e.scheme = "http"
		return nil
	}
	if err != nil {
		return fmt.Errorf("TLS handshake (put http:// before a cleartext address): %w", err)
	}
	e.scheme = "https"
	return nil
}

func (e *endpoint) dialTCP(ctx context.Context, network, _ string) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, e.addr)
	if err != nil {
		return nil, dialError{err}
	}
	return conn, nil
}

func (e *endpoint) dialQUIC(ctx context.Context, _ string, config *tls.Config, _ *quic.Config) (*quic.Conn, error) {
	// UDP has no reset, so only silence tells that an edge has gone.
	conn, err := quic.DialAddr(ctx, e.addr, config, &quic.Config{MaxIdleTimeout: 2 * dialTimeout, KeepAlivePeriod: time.Second})
	if err != nil {
		return nil, dialError{err}
	}
	return conn, nil
}

// newRequest addresses a request for an object's name to the endpoint.
func (e *endpoint) newRequest(ctx context.Context, method, name string, body io.Reader) (*http.Request, error) {
	host, path, _ := strings.Cut(name, "/")
	request, err := http.NewRequestWithContext(ctx, method, e.scheme+"://"+e.addr+"/"+path, body)
	if err != nil {
		return nil, err
	}
	request.Host = host
	request.Header["User-Agent"] = []string{"covey-load"}
	return request, nil
}

// id is the ID of the edge, or its address while that is unknown.
func (e *endpoint) id() string { return *e.edgeID.Load() }

func (e *endpoint) setID(id string) { e.edgeID.Store(&id) }
