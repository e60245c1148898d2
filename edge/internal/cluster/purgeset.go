package cluster

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

const (
	// Names are listed in full until they take maxListedNames, since earlier releases cannot purge by ID.
	maxListedNames = 4 << 10
	maxListed      = 1 << 20
	// There are so many bundles by group, and so many more by host.
	maxBundles    = 64
	maxPrefix     = 256
	idsInOnePurge = 1 << 13
)

// A purgeSet gathers writes' purges for the log, each once, in bounded space. What overflows is widened as little as
// can be, and only for the edges that are not informed: those that had the writes directly pass over all of it.
type purgeSet struct {
	maxIDs int
	// informed are the runs of edges that have had every purge in the set, or have delegated its scope.
	informed []uint64
	listed   map[listing]*api.Purge
	size     int
	bundles  map[uint64]*bundle
	ids      int
}

type listing struct {
	kind          api.PurgeKind
	value, filter string
}

// A bundle is the IDs of some names, and the prefix that those share.
type bundle struct {
	prefix string
	ids    map[uint64]struct{} // nil once there were too many, so that it stands for all names with the prefix
}

func (s *purgeSet) empty() bool { return s.listed == nil }

func (s *purgeSet) add(informed []uint64, purges ...*api.Purge) {
	if s.empty() {
		s.informed, s.listed, s.bundles = informed, map[listing]*api.Purge{}, map[uint64]*bundle{}
	} else if !slices.Equal(s.informed, informed) {
		s.informed = slices.DeleteFunc(slices.Clone(s.informed), func(run uint64) bool { return !slices.Contains(informed, run) })
	}
	for _, p := range purges {
		switch {
		case p.Kind == api.PurgeKind_PURGE_KIND_NAME:
			if !s.list(p, maxListedNames) {
				s.bundle(store.Normal(string(p.Value)))
			}
		case s.list(p, maxListed/2):
		case p.Filter != nil && s.list(&api.Purge{Kind: p.Kind, Value: p.Value}, maxListed):
		default:
			s.bundles[0] = new(bundle)
		}
	}
}

// list reports false if the purge would take the list past a size.
func (s *purgeSet) list(p *api.Purge, limit int) bool {
	key := listing{kind: p.Kind, value: string(p.Value)}
	if p.Filter != nil {
		encoded, _ := proto.Marshal(p.Filter) // It has been sent, so it can be encoded.
		key.filter = string(encoded)
	}
	if known := s.listed[key]; known != nil {
		known.Soft, known.Refresh = known.Soft && p.Soft, known.Refresh || p.Refresh
		return true
	}
	const overhead = 24
	size := len(key.value) + len(key.filter) + overhead
	if s.size+size > limit {
		return false
	}
	s.listed[key], s.size = proto.CloneOf(p), s.size+size
	return true
}

func (s *purgeSet) bundle(name string) {
	groups := store.GroupsOf(name)
	key := cmp.Or(groups[0], groups[1])
	if s.bundles[key] == nil && len(s.bundles) >= maxBundles {
		if key = groups[2]; s.bundles[key] == nil && len(s.bundles) >= 2*maxBundles {
			key = 0
		}
	}
	b := s.bundles[key]
	if b == nil {
		b = &bundle{prefix: strings.Clone(name[:min(len(name), maxPrefix)]), ids: map[uint64]struct{}{}}
		s.bundles[key] = b
	}
	for !strings.HasPrefix(name, b.prefix) {
		b.prefix = b.prefix[:len(b.prefix)-1]
	}
	if b.ids == nil {
		return
	}
	s.ids -= len(b.ids)
	b.ids[store.NormalID(name)] = struct{}{}
	if s.ids += len(b.ids); s.ids > s.maxIDs {
		largest := slices.MaxFunc(slices.Collect(maps.Values(s.bundles)), func(a, b *bundle) int { return cmp.Compare(len(a.ids), len(b.ids)) })
		s.ids, largest.ids = s.ids-len(largest.ids), nil
	}
}

func (b *bundle) purge(ids []uint64) *api.Purge {
	if strings.IndexByte(b.prefix, '/') <= 0 { // The names have no host in common.
		return &api.Purge{Kind: api.PurgeKind_PURGE_KIND_ALL, NameIds: ids}
	}
	return &api.Purge{Kind: api.PurgeKind_PURGE_KIND_PREFIX, Value: []byte(b.prefix), NameIds: ids}
}

// records returns the set as records for the log, and leaves it as it is.
func (s *purgeSet) records() (records [][]*api.Purge) {
	size := 0
	add := func(p *api.Purge) {
		if p.Token = newToken(); len(records) == 0 || size > maxBatchSize {
			p.Informed, records, size = s.informed, append(records, nil), 0
		}
		records[len(records)-1], size = append(records[len(records)-1], p), size+sizeOf(p)
	}
	for _, p := range s.listed {
		add(proto.CloneOf(p))
	}
	for _, b := range s.bundles {
		if b.ids == nil {
			add(b.purge(nil))
		}
		for ids := range slices.Chunk(slices.Collect(maps.Keys(b.ids)), idsInOnePurge) {
			add(b.purge(ids))
		}
	}
	return records
}
