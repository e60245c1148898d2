package admin

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"time"

	"github.com/covey-cdn/covey/internal/config"
)

// Client calls one node's admin API.
type Client struct {
	base          string
	token         config.Secret
	http, lasting *http.Client
}

// NewClient takes host:port as a server's admin setting has it, or the URL of
// a proxy in front of one.
func NewClient(address string, token config.Secret) (*Client, error) {
	if host, port, err := net.SplitHostPort(address); err == nil {
		if ip, _ := netip.ParseAddr(host); host == "" || ip.IsUnspecified() {
			address = net.JoinHostPort("127.0.0.1", port)
		}
	}
	base, err := config.ParseOrigin(address)
	if _, numberErr := strconv.Atoi(base.Host); err != nil || numberErr == nil || base.HTTP2() || base.Socket+base.Prefix != "" {
		return nil, errors.New("the admin address must be host:port, such as 127.0.0.1:9080")
	}
	// No proxy and no redirect: the token goes to this address alone.
	dial := (&net.Dialer{Timeout: 5 * time.Second}).DialContext
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Client{
		base: base.String(), token: token,
		http:    &http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}, CheckRedirect: stay, Timeout: callTimeout + 5*time.Second},
		lasting: &http.Client{Transport: &http.Transport{DialContext: dial, MaxIdleConnsPerHost: 1000, IdleConnTimeout: 5 * time.Second}, CheckRedirect: stay},
	}, nil
}

// Status describes the cluster and its topPages most viewed pages.
func (c *Client) Status(ctx context.Context, topPages int) (Status, error) {
	return call[Status](ctx, c, http.MethodGet, "status?top_pages="+strconv.Itoa(topPages), nil)
}

// Explain tells where the object at a URL is, and why.
func (c *Client) Explain(ctx context.Context, objectURL string) (Explanation, error) {
	return call[Explanation](ctx, c, http.MethodGet, "explain?url="+url.QueryEscape(objectURL), nil)
}

// Purge purges. A result with a Sequence comes with the error when the purge
// was recorded but a live edge did not acknowledge it.
func (c *Client) Purge(ctx context.Context, purge Purge) (PurgeResult, error) {
	body, err := json.Marshal(purge)
	if err != nil {
		return PurgeResult{}, err
	}
	return call[PurgeResult](ctx, c, http.MethodPost, "purge", body)
}

// Refusal is a reply other than 200.
type Refusal struct {
	Code    int
	Message string
}

func (r *Refusal) Error() string { return r.Message }

func call[T Status | Top | Listing | WarmReply | Explanation | PurgeResult | DrainResult](ctx context.Context, c *Client, method, route string, body []byte) (reply T, err error) {
	resp, err := c.send(ctx, method, route, body)
	if err != nil {
		return reply, err
	}
	defer resp.Body.Close()
	err = c.readReply(resp, &reply)
	return reply, err
}

// stream returns the body of a reply that may go on for any time.
func (c *Client) stream(ctx context.Context, method, route string, body []byte) (io.ReadCloser, error) {
	resp, err := c.patient().send(ctx, method, route, body)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode == http.StatusOK && resp.Header.Get(apiHeader) != "" {
		return resp.Body, nil
	}
	defer resp.Body.Close()
	return nil, c.readReply(resp, new(errorReply))
}

// patient returns the client for long calls, and for many. It has no limit on time, and keeps its connections.
func (c *Client) patient() *Client { return &Client{base: c.base, token: c.token, http: c.lasting} }

func (c *Client) send(ctx context.Context, method, route string, body []byte) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, c.base+apiPrefix+route, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	if c.token != "" {
		req.Header.Set("Authorization", "Bearer "+string(c.token))
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, fmt.Errorf("no answer from the admin port at %s: %w", c.base, cmp.Or(errors.Unwrap(err), err))
	}
	return resp, nil
}

// readReply decodes a reply into a pointer, also if it is a refusal.
func (c *Client) readReply(resp *http.Response, reply any) error {
	const maxReply = 64 << 20
	data, err := io.ReadAll(io.LimitReader(resp.Body, maxReply))
	if err != nil {
		return fmt.Errorf("reading the answer of %s: %w", c.base, err)
	}
	var refusal errorReply
	if resp.Header.Get(apiHeader) == "" || json.Unmarshal(data, reply) != nil || json.Unmarshal(data, &refusal) != nil {
		return fmt.Errorf("%s answered %d, but not as an admin port of this release does; is it the node's --admin address?", c.base, resp.StatusCode)
	}
	if resp.StatusCode != http.StatusOK {
		return &Refusal{resp.StatusCode, cmp.Or(refusal.Error, resp.Status)}
	}
	return nil
}
