package acme

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
)

// operationField marks a request on the peer port as a storage call. A client's
// forwarded request never has it, since the entry edge drops such fields.
const operationField = peer.Prefix + "Acme"

type operation string

const (
	opStore   operation = "store"
	opDelete  operation = "delete"
	opFetch   operation = "fetch"
	opLease   operation = "lease"
	opRelease operation = "release"
	// opRenew goes only between regions. Unlike opLease, it does not stop at an edge that refuses.
	opRenew operation = "renew"
)

const (
	maxCallBytes  = 64 << 20 // some ten thousand certificates
	callTimeout   = 10 * time.Second
	dialTimeout   = 2 * time.Second
	parallelCalls = 16
)

// call is the JSON body of a storage call, and of its reply.
type call struct {
	// Name is a key or a lock's name.
	Name    string `json:"name,omitempty"`
	Holder  string `json:"holder,omitempty"`
	Files   []file `json:"files,omitempty"`
	Refused bool   `json:"refused,omitempty"`
}

type peerClient struct {
	http   *http.Client
	scheme string
	self   string
	all    func() []string
}

func newPeerClient(opts Options) *peerClient {
	c := &peerClient{scheme: "http", self: opts.PeerAddr, all: opts.Peers, http: &http.Client{
		Timeout: callTimeout,
		Transport: &http.Transport{
			DialContext:     (&net.Dialer{Timeout: dialTimeout}).DialContext,
			TLSClientConfig: opts.PeerTLS, ForceAttemptHTTP2: true, IdleConnTimeout: time.Minute,
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	if opts.PeerTLS != nil {
		c.scheme = "https"
	}
	return c
}

func (c *peerClient) others() []string {
	return slices.DeleteFunc(slices.Clone(c.all()), func(addr string) bool { return addr == c.self })
}

func eachPeer(addrs []string, do func(addr string)) {
	var group errgroup.Group
	group.SetLimit(parallelCalls)
	for _, addr := range addrs {
		group.Go(func() error { do(addr); return nil })
	}
	_ = group.Wait()
}

func (c *peerClient) call(ctx context.Context, addr string, op operation, in call) (reply call, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return reply, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.scheme+"://"+addr+"/", bytes.NewReader(body))
	if err != nil {
		return reply, err
	}
	req.Header.Set(operationField, string(op))
	resp, err := c.http.Do(req)
	if err != nil {
		return reply, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		reason, _ := io.ReadAll(io.LimitReader(resp.Body, 200))
		return reply, fmt.Errorf("%s: %s", resp.Status, bytes.TrimSpace(reason))
	}
	err = json.NewDecoder(io.LimitReader(resp.Body, maxCallBytes)).Decode(&reply)
	return reply, err
}

// Private answers other edges' storage calls, and leaves the rest to next. On
// a nil Client it refuses them, so that no key is ever relayed to an origin.
func (c *Client) Private(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case len(r.Header[operationField]) == 0:
			next.ServeHTTP(w, r)
		case c == nil:
			http.Error(w, "acme is off on this edge", http.StatusNotImplemented)
		default:
			c.storage.ServeHTTP(w, r)
		}
	})
}

func (s *sharedStorage) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var in, reply call
	err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxCallBytes)).Decode(&in)
	if err == nil {
		reply, err = s.answer(r.Context(), operation(r.Header.Get(operationField)), in)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	_ = json.NewEncoder(w).Encode(reply)
}

func (s *sharedStorage) answer(ctx context.Context, op operation, in call) (reply call, err error) {
	switch {
	case op == opStore:
		err = s.accept(ctx, in.Files, true)
	case op == opLease:
		reply.Refused = !s.leases.grant(in.Name, in.Holder)
	case op == opRelease:
		s.leases.release(in.Name, in.Holder)
	case op == opDelete && isShared(in.Name):
		err = s.FileStorage.Delete(ctx, in.Name)
	case op == opFetch && isShared(in.Name):
		reply.Files, err = s.collect(in.Name)
	default:
		err = fmt.Errorf("cannot %q %q", op, in.Name)
	}
	return reply, err
}
