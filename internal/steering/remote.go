package steering

import (
	"context"
	"sync"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/region"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	// Another region's answer is asked for again after refreshAfter, and used meanwhile until it is maxAge old.
	refreshAfter = time.Second
	maxAge       = 3 * time.Second
	// maxWait is as long as a query waits for another region. It is more than a trip around the world.
	maxWait = 500 * time.Millisecond
	// maxCalls bounds the calls to other regions that a flood of names can cause.
	maxCalls = 64
)

// remoteEdges remembers other regions' edges for each host, so that a busy site's queries do not cross the ocean.
type remoteEdges struct {
	mu      sync.Mutex
	answers map[regionHost]*remoteAnswer
	calls   int
}

type regionHost struct{ region, host string }

type remoteAnswer struct {
	edges *api.SteerResponse // nil if the region did not say
	at    time.Time
	// asking is closed when the call that is under way ends, and nil if there is none.
	asking chan struct{}
}

// of returns nil if the region does not say in time.
func (r *remoteEdges) of(life context.Context, link *region.Link, host string) *api.SteerResponse {
	r.mu.Lock()
	defer r.mu.Unlock()
	key := regionHost{link.Name(), host}
	a := r.answers[key]
	if a == nil {
		if r.answers == nil || len(r.answers) == maxHosts {
			r.answers = map[regionHost]*remoteAnswer{}
		}
		a = new(remoteAnswer)
		r.answers[key] = a
	}
	if a.asking == nil && time.Since(a.at) > refreshAfter && r.calls < maxCalls {
		r.calls, a.asking = r.calls+1, make(chan struct{})
		go r.ask(life, link, host, a)
	}
	if asking := a.asking; asking != nil && time.Since(a.at) > maxAge {
		r.mu.Unlock()
		ctx, cancel := context.WithTimeout(life, maxWait)
		_ = wait.On(ctx, asking) // The age tells.
		cancel()
		r.mu.Lock()
	}
	if time.Since(a.at) > maxAge {
		return nil
	}
	return a.edges
}

func (r *remoteEdges) ask(life context.Context, link *region.Link, host string, a *remoteAnswer) {
	ctx, cancel := context.WithTimeout(life, maxAge)
	defer cancel()
	out, _ := api.NewSteeringServiceClient(link).Homes(ctx, &api.HomesRequest{Host: host}) // The probes stand in.
	r.mu.Lock()
	defer r.mu.Unlock()
	close(a.asking)
	*a = remoteAnswer{edges: out.GetEdges(), at: time.Now()}
	r.calls--
}
