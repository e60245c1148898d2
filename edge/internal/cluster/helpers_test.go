package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/coordinator"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/identity"
	"github.com/covey-cdn/covey/placement"
)

const patience = time.Minute

var quiet = slog.New(slog.DiscardHandler)

// A testCluster is a real coordinator and real nodes with stores, without HTTP.
type testCluster struct {
	t           testing.TB
	ctx         context.Context
	cfg         config.Config
	coordinator *coordinator.Coordinator
	edges       []*testEdge
	// startCut makes new edges start with their wire cut.
	startCut bool
}

type testEdge struct {
	*Node
	wire *wire
	// disk is locked to keep the log's purges waiting.
	disk *sync.Mutex
}

func newCluster(t testing.TB, edges int, tweaks ...func(*config.Config)) *testCluster {
	t.Helper()
	if test, ok := t.(*testing.T); ok {
		test.Parallel()
	}
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	c := &testCluster{t: t, ctx: ctx, cfg: config.Default()}
	c.cfg.ClusterName, c.cfg.Gossip, c.cfg.Memory = rand.Text(), "127.0.0.1:0", 32<<20
	c.cfg.LocateTimeout, c.cfg.PeerTimeout, c.cfg.PurgeTimeout = patience, patience, patience
	for _, tweak := range tweaks {
		tweak(&c.cfg)
	}
	c.startCoordinator()
	for range edges {
		c.add()
	}
	c.await(edges)
	return c
}

func (c *testCluster) check(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

// seeds are the nodes started so far.
func (c *testCluster) seeds() (seeds []string) {
	if c.coordinator != nil && c.coordinator.Ready() {
		return []string{c.coordinator.GossipAddr()}
	}
	for _, e := range c.edges {
		seeds = append(seeds, e.GossipAddr())
	}
	return seeds
}

func (c *testCluster) startCoordinator() { c.coordinator = c.newCoordinator("c") }

func (c *testCluster) newCoordinator(id string) *coordinator.Coordinator {
	c.t.Helper()
	cfg := c.cfg
	cfg.ID, cfg.Join = id, c.seeds()
	started, err := coordinator.Start(c.ctx, &cfg, quiet, nil)
	c.check(err)
	c.t.Cleanup(func() { started.Close() })
	return started
}

func (c *testCluster) newStore() *store.Store {
	s, err := store.Open(store.Config{Memory: int64(c.cfg.Memory), Eviction: "lru", Log: quiet})
	c.check(err)
	c.t.Cleanup(func() { s.Close() })
	return s
}

func (c *testCluster) add() *testEdge {
	e := c.start(fmt.Sprint("e", len(c.edges)+1), c.newStore())
	c.edges = append(c.edges, e)
	return e
}

// start runs an edge over a store, which stands for its disk if it has been used before.
func (c *testCluster) start(id string, s *store.Store) *testEdge {
	c.t.Helper()
	cfg := c.cfg
	cfg.ID, cfg.Join = id, c.seeds()
	proof, err := identity.Of(&cfg)
	c.check(err)
	w, disk := &wire{isCut: c.startCut}, new(sync.Mutex)
	n, err := Start(c.ctx, &cfg, Options{
		Store: s, Identity: proof, PeerAddr: id + ".test:1", Log: quiet, connect: w.connect,
		beforeLogged: func() {
			disk.Lock()
			defer disk.Unlock()
		},
		NameOf: func(url string) (string, error) { return placement.Name(url), nil },
	})
	c.check(err)
	c.t.Cleanup(n.Close)
	return &testEdge{n, w, disk}
}

func (c *testCluster) await(edges int) {
	c.t.Helper()
	c.check(c.coordinator.AwaitEdges(c.ctx, edges))
}

// awaitGossip waits until the edges would know each other without the coordinator.
func (c *testCluster) awaitGossip() {
	for _, e := range c.edges {
		c.eventually("gossip shows every edge", func() bool {
			members, _ := e.Members.Gossip.Members()
			return len(members.Edges()) == len(c.edges)
		})
	}
}

// eventually polls for a state that background work is sure to reach.
func (c *testCluster) eventually(what string, reached func() bool) {
	c.t.Helper()
	for !reached() {
		select {
		case <-c.ctx.Done():
			c.t.Fatalf("gave up waiting until %s", what)
		case <-time.After(5 * time.Millisecond):
		}
	}
}

func (c *testCluster) purge(kind api.PurgeKind, value string) *api.PurgeResponse {
	c.t.Helper()
	out, err := c.coordinator.Purge(c.ctx, &api.PurgeRequest{Purges: []*api.Purge{{Kind: kind, Value: []byte(value)}}})
	c.check(err)
	return out
}

// place returns the edge that serves a request which enters at e.
func (c *testCluster) place(e *testEdge, name, page string) *testEdge {
	r := placement.Request{Object: placement.ID(name)}
	if page != "" {
		r.Page, r.Site = placement.ID(page), placement.Site(page)
	}
	peer, remote := e.Locator.Locate(c.ctx, r)
	for _, other := range c.edges {
		if remote && other.ID() == peer.ID {
			return other
		}
	}
	return e
}

// view loads a page through an edge, and returns how many objects missed.
func (c *testCluster) view(entry *testEdge, page string, objects int) (misses int) {
	entry.Reports.Viewed(page)
	for i := range objects {
		name, holder := fmt.Sprintf("%s/%d", page, i), entry
		if !entry.serves(name) {
			holder = c.place(entry, name, page)
		}
		hit := holder.serves(name)
		if !hit {
			misses++
			holder.fill(c.t, name, "body of "+name)
		}
		holder.Reports.Served(placement.ID(name), placement.ID(page), hit)
	}
	return misses
}

func (e *testEdge) fill(t testing.TB, name, body string, tags ...string) {
	t.Helper()
	now := store.Now()
	_, err := e.Store.Put(&store.Entry{
		Key: store.Key{Name: name}, Tags: store.MakeTags(tags...), Body: []byte(body),
		Meta: store.Meta{Status: 200, Birth: now, FetchBegan: now, FreshUntil: now.Add(time.Hour), TotalSize: int64(len(body))},
	}, 0)
	if err != nil {
		t.Errorf("store %s: %v", name, err)
	}
}

// standing is Purged for what the edge does not hold.
func (e *testEdge) standing(name string) store.Standing {
	for _, entry := range e.Store.Variants(name, nil) {
		return e.Store.Standing(entry)
	}
	return store.Purged
}

func (e *testEdge) serves(name string) bool { return e.standing(name) == store.Good }

// A wire carries the gRPC connections that one edge makes, and can be cut.
type wire struct {
	mu      sync.Mutex
	isCut   bool
	blocked string
	detours map[string]string
	conns   []net.Conn
}

func (w *wire) connect(ctx context.Context, addr string) (net.Conn, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.isCut || addr == w.blocked {
		return nil, net.ErrClosed
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", cmp.Or(w.detours[addr], addr))
	if err == nil {
		w.conns = append(w.conns, conn)
	}
	return conn, err
}

func (w *wire) set(cut bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.isCut = cut
	for _, conn := range w.conns {
		conn.Close()
	}
	w.conns = nil
}

func (w *wire) cut()  { w.set(true) }
func (w *wire) mend() { w.set(false) }

// block refuses new connections to one address.
func (w *wire) block(addr string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.blocked = addr
}

// detour sends new connections for one address to another.
func (w *wire) detour(addr, to string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.detours = map[string]string{addr: to}
}
