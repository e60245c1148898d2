package locate

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/placement"
)

// PlanPath is where a client asks which edge holds each object of a page.
const PlanPath = "/.well-known/covey/plan"

const (
	maxPlanSize = 4 << 20
	// MaxPlanObjects is how many objects a plan may name.
	MaxPlanObjects = 4096
)

// PlanRequest is the body of a POST for a plan.
type PlanRequest struct {
	Page    string   `json:"page"`
	Objects []string `json:"objects"`
}

// ServePlan answers a GET with this edge's ID, and a POST of a page and its
// objects with the ID of the edge that serves each.
func (l *Locator) ServePlan(w http.ResponseWriter, r *http.Request) {
	var reply struct {
		Edge  string   `json:"edge,omitzero"`
		Edges []string `json:"edges,omitzero"`
	}
	w.Header().Set("Cache-Control", "no-store")
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		reply.Edge = l.Members.ID()
	case http.MethodPost:
		in, code, err := l.readPlan(w, r)
		if err != nil {
			http.Error(w, err.Error(), code)
			return
		}
		reply.Edges = l.plan(r.Context(), in)
	default:
		w.Header().Set("Allow", "GET, HEAD, POST")
		http.Error(w, "a plan is asked for with POST", http.StatusMethodNotAllowed)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(reply) // only a client that has gone can fail it
}

func (l *Locator) readPlan(w http.ResponseWriter, r *http.Request) (in *api.PlanRequest, code int, err error) {
	var body PlanRequest
	err = json.NewDecoder(http.MaxBytesReader(w, r.Body, maxPlanSize)).Decode(&body)
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge || len(body.Objects) > MaxPlanObjects {
		return nil, http.StatusRequestEntityTooLarge,
			fmt.Errorf("a plan is limited to %d objects and %d bytes", MaxPlanObjects, maxPlanSize)
	}
	if err != nil || body.Page == "" {
		return nil, http.StatusBadRequest, errors.New(`the body must be {"page": URL, "objects": [URL, ...]}`)
	}
	page, err := l.NameOf(body.Page)
	if err != nil {
		return nil, http.StatusBadRequest, fmt.Errorf("page: %w", err)
	}
	in = &api.PlanRequest{Asker: l.Members.ID(), Page: placement.ID(page), Site: placement.Site(page)}
	for i, url := range body.Objects {
		name, err := l.NameOf(url)
		if err != nil {
			return nil, http.StatusBadRequest, fmt.Errorf("object %d: %w", i+1, err)
		}
		in.Objects = append(in.Objects, placement.ID(name))
	}
	return in, http.StatusOK, nil
}

func (l *Locator) plan(ctx context.Context, in *api.PlanRequest) []string {
	var answers []string
	if c, err := l.Answering(); err == nil {
		ctx, cancel := context.WithTimeout(ctx, l.LocateTimeout)
		defer cancel()
		// Without an answer the plan is made below, as a request would be placed.
		out, _ := c.Client.Plan(ctx, in)
		answers = out.GetEdges()
	}
	v, edges := l.Members.View(), make([]string, len(in.Objects))
	for i, object := range in.Objects {
		var e *membership.Edge
		if i < len(answers) {
			e = v.Find(placement.ID(answers[i]))
		}
		if e == nil {
			known, _ := l.locations.get(object, in.Page, l.Members.Changed(), 0)
			e = usable(v, known)
		}
		if e == nil || e.Bypassed() {
			e = v.Owner(object)
		}
		edges[i] = e.Id
	}
	return edges
}
