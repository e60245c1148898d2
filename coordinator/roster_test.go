package coordinator

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/placement"
)

func TestEdgeThatReadsLateStillEndsUpWithTheRoster(t *testing.T) {
	placer, _ := placement.New("url-hash", placement.Options{})
	c := &Coordinator{placer: placer, changed: make(chan struct{}), term: &term{sessions: map[string]*session{}}}
	sessions, known := c.term.sessions, map[*session]map[string]*api.Member{}
	read := func(s *session) {
		out := new(api.LinkResponse)
		s.addRoster(out)
		for _, id := range out.Lost {
			delete(known[s], id)
		}
		for _, m := range out.Left {
			delete(known[s], m.Id)
		}
		for _, m := range out.Joined {
			known[s][m.Id] = m
		}
		if !maps.EqualFunc(known[s], sessions, func(m *api.Member, s *session) bool { return m == s.member }) {
			t.Fatalf("%s knows %d edges of %d, or old descriptions", s.id, len(known[s]), len(sessions))
		}
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 3000 {
		id := fmt.Sprint("e", random.IntN(promptRoster*3/2))
		switch s, action := sessions[id], random.IntN(10); {
		case s == nil || action == 0:
			s = &session{id: id, member: &api.Member{Id: id}, term: c.term, due: make(chan struct{}, 1)}
			sessions[id], known[s] = s, map[string]*api.Member{}
			c.rosterChanged(s.member, joined)
		case action <= 3:
			delete(sessions, id)
			c.rosterChanged(s.member, lost+changeKind(action%2))
		case action == 4:
			c.term.publishRoster()
		default:
			read(s)
		}
	}
	for _, s := range sessions {
		read(s)
	}
	if c.term.publishRoster(); len(c.term.roster.changes) > 0 {
		t.Errorf("%d changes are kept that every edge has had", len(c.term.roster.changes))
	}
}
