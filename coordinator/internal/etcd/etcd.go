// Package etcd connects to an etcd cluster, and keeps calls away from its members
// that hang. gRPC would take over 10 s to notice one, which no short lease survives.
package etcd

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"github.com/covey-cdn/covey/internal/wait"
)

// Together these must leave a lease time to be renewed through another member.
const (
	probePause   = 250 * time.Millisecond
	probeTimeout = 750 * time.Millisecond
)

var errShunned = errors.New("this member of etcd does not answer, and others do")

// Client is a client of every member that answers.
type Client struct {
	*clientv3.Client
	log    *slog.Logger
	probes sync.WaitGroup

	mu      sync.Mutex
	members map[string]*member // by host and port; fixed after Connect
}

type member struct {
	answers bool
	hangUp  func() // closes the client's connection to it, if there is one
}

// Connect returns at once, whether or not etcd answers. The probes read probeKey.
func Connect(endpoints []string, secure *tls.Config, probeKey string, log *slog.Logger) (*Client, error) {
	c := &Client{log: log, members: map[string]*member{}}
	open := func(endpoints []string, options ...grpc.DialOption) (*clientv3.Client, error) {
		return clientv3.New(clientv3.Config{
			Endpoints: endpoints, TLS: secure, Logger: zap.NewNop(),
			DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: 4 * time.Second,
			DialOptions: append(options, grpc.WithConnectParams(grpc.ConnectParams{
				Backoff:           backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: time.Second},
				MinConnectTimeout: 5 * time.Second,
			})),
		})
	}
	var err error
	if len(endpoints) == 1 || slices.ContainsFunc(endpoints, isSocket) {
		c.Client, err = open(endpoints)
		return c, err
	}
	for _, endpoint := range endpoints {
		c.members[address(endpoint)] = &member{answers: true}
	}
	if c.Client, err = open(endpoints, grpc.WithContextDialer(c.dial)); err != nil {
		return nil, err
	}
	for _, endpoint := range endpoints {
		single, err := open([]string{endpoint})
		if err != nil {
			c.Close()
			return nil, err
		}
		c.probes.Go(func() { c.keepProbing(single, address(endpoint), probeKey) })
	}
	return c, nil
}

func isSocket(endpoint string) bool {
	return strings.HasPrefix(endpoint, "unix:") || strings.HasPrefix(endpoint, "unixs:")
}

func address(endpoint string) string {
	if _, rest, isURL := strings.Cut(endpoint, "://"); isURL {
		endpoint, _, _ = strings.Cut(rest, "/")
	}
	return endpoint
}

// Close ends every call.
func (c *Client) Close() {
	c.Client.Close()
	c.probes.Wait()
}

// shuns is false of all members while none answers: one of them may only be slow.
func (c *Client) shuns(m *member) bool {
	for _, other := range c.members {
		if other.answers {
			return !m.answers
		}
	}
	return false
}

func (c *Client) dial(ctx context.Context, addr string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	m := c.members[addr]
	if err != nil || m == nil {
		return conn, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.shuns(m) {
		conn.Close()
		return nil, errShunned
	}
	m.hangUp = func() { conn.Close() }
	return conn, nil
}

// keepProbing asks one member for what it can answer alone, unless it has lost its leader.
func (c *Client) keepProbing(single *clientv3.Client, addr, key string) {
	defer single.Close()
	for wait.For(c.Ctx(), probePause) == nil {
		ctx, cancel := context.WithTimeout(clientv3.WithRequireLeader(c.Ctx()), probeTimeout)
		_, err := single.Get(ctx, key, clientv3.WithSerializable(), clientv3.WithCountOnly())
		cancel()
		if c.Ctx().Err() == nil {
			c.record(addr, err)
		}
	}
}

// record closes the connection to a shunned member, so that the calls and
// streams on it fail now, and are made again elsewhere.
func (c *Client) record(addr string, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	m := c.members[addr]
	if m.answers && err != nil {
		c.log.Warn("a member of etcd does not answer", "member", addr, "error", err)
	} else if !m.answers && err == nil {
		c.log.Info("a member of etcd answers again", "member", addr)
	}
	if m.answers = err == nil; c.shuns(m) && m.hangUp != nil {
		m.hangUp()
		m.hangUp = nil
	}
}
