package origin

import "github.com/covey-cdn/covey/internal/config"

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
	byUse    map[use]*server
	byOrigin map[string][]*server
}

func newPredecessors(pools []*Pool) *predecessors {
	all := &predecessors{map[use]*server{}, map[string][]*server{}}
	for _, p := range pools {
		for _, s := range p.servers {
			all.byUse[useOf(p.site, s)] = s
			all.byOrigin[s.name] = append(all.byOrigin[s.name], s)
		}
	}
	return all
}

// bequeath gives a new server what is known of its origin. One that is asked in a new way begins as down if all
// other ways found it so.
func (all *predecessors) bequeath(site *config.Site, heir *server) {
	if all == nil {
		return
	}
	if old := all.byUse[useOf(site, heir)]; old != nil {
		heir.succeed(old, func(s *standing) *standing { return s })
		return
	}
	others := all.byOrigin[heir.name]
	for _, old := range others {
		if !old.down.Load() && old.roster.Load().isEmpty() {
			return
		}
	}
	if len(others) > 0 {
		heir.succeed(others[0], (*standing).copyHealth)
	}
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

func (r *roster) isEmpty() bool { return r == nil || len(r.members) == 0 }

func (s *standing) copyHealth() *standing {
	s.mu.Lock()
	defer s.mu.Unlock()
	copied := &standing{nextTry: s.nextTry}
	copied.down.Store(s.down.Load())
	return copied
}
