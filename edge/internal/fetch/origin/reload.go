package origin

import (
	"slices"

	"github.com/covey-cdn/covey/internal/config"
)

// use is a site's way of asking an origin. One server may be well for one host or probe, and not for another.
type use struct{ origin, host, originHost, healthPath string }

func useOf(site *config.Site, s *server) use {
	u := use{origin: s.name, originHost: site.OriginHost, healthPath: site.HealthPath}
	if len(site.Hosts) > 0 {
		u.host = site.Hosts[0]
	}
	return u
}

// predecessors are the servers that a reload replaces.
type predecessors struct {
	byUse    map[use][]*server
	byOrigin map[string][]*server
}

func newPredecessors(pools []*Pool) *predecessors {
	all := &predecessors{map[use][]*server{}, map[string][]*server{}}
	for _, p := range pools {
		for _, s := range p.servers {
			u := useOf(p.site, s)
			all.byUse[u] = append(all.byUse[u], s)
			all.byOrigin[s.name] = append(all.byOrigin[s.name], s)
		}
	}
	return all
}

// bequeath gives a new server what is known of its origin. One that is asked in a new way begins as down if some
// other way found it so, and none found it well.
func (all *predecessors) bequeath(site *config.Site, heir *server) {
	if all == nil {
		return
	}
	// A site's routes may ask in the same way, and some will have had no request.
	old := all.byUse[useOf(site, heir)]
	if len(old) == 1 {
		heir.succeed(old[0], func(s *standing) *standing { return s })
		return
	}
	if len(old) == 0 {
		if old = all.byOrigin[heir.name]; slices.ContainsFunc(old, (*server).isKnownWell) {
			return
		}
	}
	if i := slices.IndexFunc(old, (*server).hasFault); i >= 0 {
		heir.succeed(old[i], (*standing).copyHealth)
	}
}

func (s *server) hasFault() bool {
	return s.anywhere(func(m *server) bool { return m.down.Load() })
}

func (s *server) isKnownWell() bool {
	return !s.hasFault() && s.anywhere(func(m *server) bool { return m.answered.Load() })
}

// anywhere reports whether something holds for a server or for one of its addresses.
func (s *server) anywhere(holds func(*server) bool) bool {
	r := s.roster.Load()
	return holds(s) || r != nil && slices.ContainsFunc(r.members, holds)
}

func (s *server) succeed(old *server, take func(*standing) *standing) {
	s.standing, s.endpoint.name = take(old.standing), old.endpoint.name
	if r := old.roster.Load(); r != nil {
		next := &roster{answered: r.answered, otherFamily: r.otherFamily}
		for _, was := range r.members {
			member := s.at(was.member)
			member.standing = take(was.standing)
			next.members = append(next.members, member)
		}
		s.roster.Store(next)
	}
}

func (s *standing) copyHealth() *standing {
	s.mu.Lock()
	defer s.mu.Unlock()
	copied := &standing{nextTry: s.nextTry}
	copied.down.Store(s.down.Load())
	return copied
}
