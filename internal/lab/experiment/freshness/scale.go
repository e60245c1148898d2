package freshness

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/wait"
)

// The live workload wants about one and a half times its budget.
const (
	liveBudget    = 1.0
	liveCost      = 50 * time.Millisecond
	liveObjectsA  = 40
	liveObjectsB  = 100
	liveLifetimeA = 8 * time.Second
	liveDecay     = 0.125
	// liveRound is the time in which each object is asked for once.
	liveRound = time.Second

	firstEdges, lastEdges = 2, 6
)

// ScaleSteps is how many steps Scale reports.
const ScaleSteps = lastEdges - firstEdges + 1

// ScaleStep is what happened from the joining of one edge to that of the next.
type ScaleStep struct {
	Edges int `json:"edges"`
	// Refreshing counts the edges that sent the origin a refresh.
	Refreshing int     `json:"refreshing_edges"`
	Budget     float64 `json:"refresh_budget"`
	// Load is the time that the origin spent on refreshes, for each second.
	Load      float64 `json:"origin_load"`
	RequestsA int     `json:"a_requests"`
	// ExpiryMissesA found an expired copy. OtherMissesA found none, as at a new holder.
	ExpiryMissesA int `json:"a_expiry_misses"`
	OtherMissesA  int `json:"a_other_misses"`
	// QualityB is the mean over responses, by their Age.
	QualityB float64 `json:"b_quality"`

	requestsB int
	busy      time.Duration
}

// scaling is the origin and the clients of Scale.
type scaling struct {
	mu      sync.Mutex
	step    ScaleStep
	senders map[string]bool // by their names in CDN-Loop
}

func (s *scaling) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	began := time.Now()
	time.Sleep(liveCost)
	maxAge := time.Hour
	if strings.HasPrefix(r.URL.Path, "/a/") {
		maxAge = liveLifetimeA
	}
	w.Header().Set("Cache-Control", fmt.Sprintf("max-age=%.0f", maxAge.Seconds()))
	w.Header().Set("Etag", `"1"`)
	if r.Header.Get("If-None-Match") != "" {
		w.WriteHeader(http.StatusNotModified)
	} else {
		_, _ = io.WriteString(w, r.URL.Path) // the edge's client would notice a failure
	}
	if r.UserAgent() == "covey-refresh" {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.senders[r.Header.Get("Cdn-Loop")] = true
		s.step.busy += time.Since(began)
	}
}

// ask requests one object once a round, until ctx ends.
func (s *scaling) ask(ctx context.Context, r *rig, path string, random *rand.Rand) error {
	for gap := time.Duration(random.Int64N(int64(liveRound))); wait.For(ctx, gap) == nil; gap = liveRound {
		got, err := r.do(ctx, random.Int(), http.MethodGet, path)
		if err != nil {
			return err
		}
		s.count(path, got)
	}
	return ctx.Err()
}

func (s *scaling) count(path string, got reply) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !strings.HasPrefix(path, "/a/") {
		age, _ := strconv.ParseFloat(got.header.Get("Age"), 64) // a miss has none
		s.step.requestsB++
		s.step.QualityB += max(1-liveDecay*age, 0)
		return
	}
	switch s.step.RequestsA++; {
	case got.has("fwd=stale"):
		s.step.ExpiryMissesA++
	case !got.has("hit"):
		s.step.OtherMissesA++
	}
}

// measure lets a period pass and returns what happened since the last call.
func (s *scaling) measure(ctx context.Context, since time.Time, period time.Duration) (ScaleStep, error) {
	err := wait.For(ctx, period)
	s.mu.Lock()
	defer s.mu.Unlock()
	step := s.step
	s.step, step.Refreshing = ScaleStep{}, len(s.senders)
	clear(s.senders)
	step.Budget, step.Load = liveBudget, step.busy.Seconds()/time.Since(since).Seconds()
	step.QualityB /= float64(max(step.requestsB, 1))
	return step, err
}

// Scale grows a live cluster from 2 to 6 edges under steady traffic, adding one
// each period after a first that fills the cache. It calls done after each step.
func Scale(ctx context.Context, period time.Duration, seed uint64, done func(ScaleStep)) error {
	cfg, a, b := config.Default(), config.NewRule("/a/*"), config.NewRule("/b/*")
	a.Refresh = config.RefreshExpiry
	b.Refresh, b.DecayRate, b.DecayThreshold = config.RefreshDecay, liveDecay, threshold
	cfg.Rules, cfg.RefreshBudget, cfg.WarmUp = []config.Rule{a, b}, liveBudget, period/2
	// Hashing gives each new edge objects at once. These belong to no page, so cooccur would leave them where they are.
	cfg.Placement = "url-hash"
	s := &scaling{senders: map[string]bool{}}
	r, err := startRig(ctx, cfg, firstEdges, s)
	if err != nil {
		return err
	}
	defer r.stop()

	ctx, stop := context.WithCancel(ctx)
	clients, ctx := errgroup.WithContext(ctx)
	for i := range liveObjectsA + liveObjectsB {
		path := fmt.Sprint("/b/", i)
		if i < liveObjectsA {
			path = fmt.Sprint("/a/", i)
		}
		clients.Go(func() error { return s.ask(ctx, r, path, rand.New(rand.NewPCG(seed, uint64(i)))) })
	}
	err = s.grow(ctx, r, period, done)
	interrupted := ctx.Err() != nil
	stop()
	if clientErr := clients.Wait(); interrupted {
		return clientErr
	}
	return err
}

func (s *scaling) grow(ctx context.Context, r *rig, period time.Duration, done func(ScaleStep)) error {
	if _, err := s.measure(ctx, time.Now(), period); err != nil {
		return err
	}
	for edges := firstEdges; edges <= lastEdges; edges++ {
		began := time.Now()
		if edges > firstEdges {
			if _, err := r.AddEdge(ctx); err != nil {
				return err
			}
		}
		step, err := s.measure(ctx, began, period)
		if err != nil {
			return err
		}
		step.Edges = edges
		done(step)
	}
	return nil
}
