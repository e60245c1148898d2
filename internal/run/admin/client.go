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
	base  string
	token config.Secret
	http  *http.Client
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
	return &Client{base: base.String(), token: token, http: &http.Client{
		Transport:     &http.Transport{DialContext: (&net.Dialer{Timeout: 5 * time.Second}).DialContext, DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Timeout:       callTimeout + 5*time.Second,
	}}, nil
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

func call[T Status | Top | Explanation | PurgeResult | DrainResult](ctx context.Context, c *Client, method, route string, body []byte) (reply T, err error) {
	const maxReply = 64 << 20
	req, err := http.NewRequestWithContext(ctx, method, c.base+apiPrefix+route, bytes.NewReader(body))
	if err != nil {
		return reply, err
	}
	req.Header.Set("Content-Type", "application/json")
	if c.token != "" {
		req.Header.Set("Authorization", "Bearer "+string(c.token))
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return reply, fmt.Errorf("no answer from the admin port at %s: %w", c.base, cmp.Or(errors.Unwrap(err), err))
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(io.LimitReader(resp.Body, maxReply))
	if err != nil {
		return reply, fmt.Errorf("reading the answer of %s: %w", c.base, err)
	}
	var refusal errorReply
	if resp.Header.Get(apiHeader) == "" || json.Unmarshal(data, &reply) != nil || json.Unmarshal(data, &refusal) != nil {
		return reply, fmt.Errorf("%s answered %d, but not as an admin port does; is it the node's --admin address?", c.base, resp.StatusCode)
	}
	if resp.StatusCode != http.StatusOK {
		return reply, &Refusal{resp.StatusCode, cmp.Or(refusal.Error, resp.Status)}
	}
	return reply, nil
}
