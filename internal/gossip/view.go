package gossip

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
)

// Members is a set of nodes, sorted by role and ID.
type Members []*api.Member

// Latest returns the given nodes without the earlier lives of any that has
// restarted. Of equals it keeps the first.
func Latest(nodes []*api.Member) Members {
	slices.SortStableFunc(nodes, func(a, b *api.Member) int {
		return cmp.Or(cmp.Compare(a.Role, b.Role), strings.Compare(a.Id, b.Id), cmp.Compare(b.StartedUnixNano, a.StartedUnixNano))
	})
	return slices.CompactFunc(nodes, func(a, b *api.Member) bool { return a.Role == b.Role && a.Id == b.Id })
}

// Edges returns the edges among m.
func (m Members) Edges() Members { return m.withRole(api.Role_ROLE_EDGE) }

// Coordinators returns the coordinators among m, likeliest leader first.
func (m Members) Coordinators() Members {
	found := m.withRole(api.Role_ROLE_COORDINATOR)
	slices.SortFunc(found, func(a, b *api.Member) int {
		return cmp.Or(cmp.Compare(b.Term, a.Term), cmp.Compare(b.StartedUnixNano, a.StartedUnixNano))
	})
	return found
}

func (m Members) withRole(role api.Role) Members {
	return slices.DeleteFunc(slices.Clone(m), func(node *api.Member) bool { return node.Role != role })
}

const (
	maxLost  = 256
	lostLife = 24 * time.Hour
)

// view is a copy of memberlist's, whose own may not be read from its callbacks.
type view struct {
	log   *slog.Logger
	self  atomic.Pointer[api.Member]
	quiet atomic.Bool // memberlist's timers outlive its shutdown

	mu      sync.Mutex
	nodes   map[string]*api.Member
	sorted  Members // nil after a change
	changed chan struct{}
	// lost holds the addresses of nodes that went silent. They may be beyond a partition.
	lost map[string]time.Time
}

func newView(self *api.Member, log *slog.Logger) *view {
	v := &view{log: log, nodes: map[string]*api.Member{}, changed: make(chan struct{}), lost: map[string]time.Time{}}
	v.self.Store(self)
	return v
}

func (v *view) members() (Members, <-chan struct{}) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.sorted == nil {
		v.sorted = Latest(slices.Collect(maps.Values(v.nodes)))
	}
	return v.sorted, v.changed
}

func (v *view) publish() {
	v.sorted = nil
	close(v.changed)
	v.changed = make(chan struct{})
}

func (v *view) NotifyJoin(node *memberlist.Node) { v.NotifyUpdate(node) }

func (v *view) NotifyUpdate(node *memberlist.Node) {
	m := new(api.Member)
	if err := proto.Unmarshal(node.Meta, m); err != nil || m.Id == "" {
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.nodes[node.Name] = m
	delete(v.lost, m.GossipAddress)
	v.publish()
}

func (v *view) NotifyLeave(node *memberlist.Node) {
	v.mu.Lock()
	defer v.mu.Unlock()
	m := v.nodes[node.Name]
	if m == nil {
		return
	}
	delete(v.nodes, node.Name)
	v.publish()
	if m.Draining || v.quiet.Load() {
		return
	}
	v.log.Info("a node is gone", "node", m.Id, "gossip", m.GossipAddress)
	v.lost[m.GossipAddress] = time.Now()
	if len(v.lost) > maxLost {
		delete(v.lost, slices.MinFunc(slices.Collect(maps.Keys(v.lost)), func(a, b string) int { return v.lost[a].Compare(v.lost[b]) }))
	}
}

func (v *view) lostAddresses() []string {
	v.mu.Lock()
	defer v.mu.Unlock()
	maps.DeleteFunc(v.lost, func(_ string, since time.Time) bool { return time.Since(since) > lostLife })
	return slices.Collect(maps.Keys(v.lost))
}

func (v *view) NodeMeta(int) []byte {
	meta, _ := proto.Marshal(v.self.Load()) // fails only on an ID that is not UTF-8, which others then ignore
	return meta
}

// The rest of memberlist.Delegate is for messages, and gossip carries none.

func (*view) NotifyMsg([]byte)                {}
func (*view) GetBroadcasts(int, int) [][]byte { return nil }
func (*view) LocalState(bool) []byte          { return nil }
func (*view) MergeRemoteState([]byte, bool)   {}
