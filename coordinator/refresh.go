package coordinator

import (
	"context"
	"maps"
	"math"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
)

const (
	// An edge repeats its claims each second, and one that stops loses them.
	claimLife = int(3 * time.Second / tickInterval)
	// urgentHeadroom lets an edge catch up when its deadlines come in a bunch.
	urgentHeadroom = 1.25
)

// A claim is one edge's demand on one origin, and what it was granted. All are
// parts of the origin's refresh budget, whose size only the edges know.
type claim struct {
	urgent, gradual, granted float64
	tick                     int
}

// claims holds one origin's claims by edge.
type claims map[string]claim

// grant divides the budget: deadlines first, then the gradual demand, and what
// remains equally among all edges, so that an idle one can start at once. An
// edge gets only what the others have already given up, so the shares never add
// up to more than the whole.
func (all claims) grant(edge string, mine claim, edges int) float64 {
	all[edge] = mine
	var urgent, gradual, taken float64
	for _, c := range all {
		urgent, gradual, taken = urgent+c.urgent, gradual+c.gradual, taken+c.granted
	}
	forUrgent := min(urgent*urgentHeadroom, 1)
	forGradual := min(gradual, 1-forUrgent)
	due := (1 - forUrgent - forGradual) / float64(max(edges, len(all)))
	if urgent > 0 {
		due += forUrgent * mine.urgent / urgent
	}
	if gradual > 0 {
		due += forGradual * mine.gradual / gradual
	}
	mine.granted = max(min(due, 1-taken), 0)
	all[edge] = mine
	return mine.granted
}

func (e edgeService) ShareRefresh(_ context.Context, in *api.ShareRefreshRequest) (*api.ShareRefreshResponse, error) {
	for _, d := range in.Demands {
		if !(d.Urgent >= 0 && d.Gradual >= 0 && d.Urgent+d.Gradual < math.MaxFloat32) {
			return nil, status.Error(codes.InvalidArgument, "a demand must be a finite number, and not negative")
		}
	}
	if !e.c.lockIfLeading() {
		return nil, errNotLeading
	}
	defer e.c.mu.Unlock()
	t := e.c.term
	if t.sessions[in.Edge] == nil {
		return nil, status.Error(codes.FailedPrecondition, "the edge has no link")
	}
	t.expireClaims()
	out := new(api.ShareRefreshResponse)
	for _, d := range in.Demands {
		if t.claims[d.Origin] == nil {
			t.claims[d.Origin] = claims{}
		}
		mine := claim{urgent: d.Urgent, gradual: d.Gradual, tick: t.ticks}
		out.Shares = append(out.Shares, t.claims[d.Origin].grant(in.Edge, mine, len(t.sessions)))
	}
	return out, nil
}

func (t *term) expireClaims() {
	if t.claims == nil {
		t.claims = map[string]claims{}
	}
	maps.DeleteFunc(t.claims, func(_ string, all claims) bool {
		maps.DeleteFunc(all, func(edge string, c claim) bool { return t.sessions[edge] == nil || t.ticks-c.tick > claimLife })
		return len(all) == 0
	})
}
