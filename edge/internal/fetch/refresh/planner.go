package refresh

import (
	"cmp"
	"context"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/edge/internal/cluster"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/refresh"
)

const (
	refreshAgent = "covey-refresh"
	// shortestLife is the least remaining life for which a refresh is planned.
	shortestLife = 100 * time.Millisecond
)

// Origin makes the fetches.
type Origin interface {
	// Request returns a GET that no client has sent, or nil if the settings do not cache that name.
	Request(scheme, name string, header http.Header) *request.Request
	// Renew returns the fetch that replaces an entry, for the caller to run, or nil if one is under way.
	Renew(q *request.Request, entry *store.Entry, varyNames string) (run func() fill.Result, err error)
}

// Planner turns hits and purges into the refresher's tasks.
type Planner struct {
	settings   *atomic.Pointer[request.Settings]
	origin     Origin
	store      *store.Store
	refresher  *Refresher
	selections selections
}

// NewPlanner returns a planner whose tasks take up to maxBytes. They wait for Start.
func NewPlanner(settings *atomic.Pointer[request.Settings], origin Origin, maxBytes int64, metrics prometheus.Registerer) *Planner {
	p := &Planner{settings: settings, origin: origin}
	p.refresher = New(Options{Fetch: p.fetchTask, Budget: p.refreshBudget, MaxBytes: maxBytes, Metrics: metrics})
	return p
}

// Start runs the tasks until life ends.
func (p *Planner) Start(life context.Context, s *store.Store, node *cluster.Node) {
	r := p.refresher
	p.store, r.Shares, r.Edges, r.Reserve, r.Release = s, node.Link.RefreshShares, node.Members.Edges, s.Reserve, s.Release
	go r.Run(life)
}

// budgetKey is the same for sites that have their first origin in common.
func budgetKey(site *config.Site) string {
	if len(site.Origins) == 0 { // It redirects, but for what its routes fetch.
		return site.Hosts[0]
	}
	return site.Origins[0].String()
}

// refreshBudget is the least that any site of an origin allows.
func (p *Planner) refreshBudget(origin string) (budget float64) {
	for _, site := range p.settings.Load().Sites.Sites() {
		if site.RefreshBudget > 0 && budgetKey(site) == origin {
			budget = min(cmp.Or(budget, site.RefreshBudget), site.RefreshBudget)
		}
	}
	return budget
}

// FirstHit plans the refresh of a copy that has proved to be wanted.
func (p *Planner) FirstHit(q *request.Request, entry *store.Entry) {
	_, selector := store.SplitVariant(entry.Variant)
	if selector != "" {
		p.selections.note(selector, q.Selecting())
	}
	if q.Rule.Refresh == "" {
		return
	}
	if task := p.renewal(q, entry); task != nil {
		p.refresher.Add(*task)
	}
}

// Refetch plans to replace a copy that a purge has taken. The store is locked.
func (p *Planner) Refetch(entry *store.Entry) {
	host, _, _ := strings.Cut(entry.Name, "/")
	if task := p.taskFor(p.settings.Load().Sites.Site(host), entry); task != nil {
		task.Once = true
		p.refresher.Add(*task)
	}
}

// renewal returns the task that renews a copy under the request's rule, or nil.
func (p *Planner) renewal(q *request.Request, entry *store.Entry) *Task {
	task := p.taskFor(q.Site, entry)
	if task == nil || q.Rule.Refresh == "" || entry.FreshUntil.Sub(entry.FetchBegan) < shortestLife {
		return nil
	}
	if q.Rule.Refresh == config.RefreshDecay {
		task.Copy.Decay, task.Copy.Threshold = q.Rule.DecayRate, q.Rule.DecayThreshold
		// A copy that came already past its threshold would be no better for fetching it again.
		if task.Copy.Due()-time.Duration(entry.FetchBegan) < shortestLife {
			task.Copy.Born = time.Duration(entry.FetchBegan)
		}
	}
	return task
}

// taskFor returns nil if the site has no budget, or the request that led to the copy cannot be made again.
func (p *Planner) taskFor(site *config.Site, entry *store.Entry) *Task {
	partition, selector := store.SplitVariant(entry.Variant)
	if site == nil || site.RefreshBudget <= 0 || partition != "http" && partition != "https" { // Key cookies are not kept.
		return nil
	}
	header, known := p.selections.recall(selector)
	if !known {
		return nil
	}
	coding := httpcache.Gzip
	if entry.Coding() == httpcache.Identity {
		coding = httpcache.Identity
	}
	header.Set("Accept-Encoding", coding.String())
	if !httpcache.HasMember(selector.Names(), "User-Agent") {
		header.Set("User-Agent", refreshAgent)
	}
	if entry.Has(store.Recodable) {
		coding = httpcache.Identity // One fetch renews all codings.
	}
	// The strings are copied, or they would keep an evicted entry alive.
	variant := store.Variant(partition, selector, coding)
	return &Task{
		Key:    Key{Name: strings.Clone(entry.Name), Variant: variant},
		Origin: budgetKey(site), Scheme: variant[:len(partition)], Header: header, FetchBegan: entry.FetchBegan,
		Copy: refresh.Copy{Born: time.Duration(entry.Birth), Expires: time.Duration(entry.FreshUntil), Cost: entry.Cost},
	}
}

// fetchTask runs a task as a fill that clients may join.
func (p *Planner) fetchTask(task Task) (Outcome, *Task) {
	q := p.origin.Request(task.Scheme, task.Name, task.Header.Clone())
	if q == nil || q.Site.RefreshBudget <= 0 {
		return Skipped, nil
	}
	variants := p.store.LoadVariants(q.Name)
	defer variants.Release()
	entry := q.Choose(p.store, variants)
	switch {
	case !task.Once && (entry == nil || q.Rule.Refresh == ""):
		return Skipped, nil
	case entry != nil && entry.FetchBegan > task.FetchBegan && p.store.Standing(entry) == store.Good:
		return Skipped, p.renewal(q, entry)
	}
	_, selector := store.SplitVariant(task.Variant)
	run, err := p.origin.Renew(q, entry, selector.Names())
	if run == nil && err == nil {
		return Skipped, nil
	}
	if err != nil || request.OriginInTrouble(run()) {
		return Failed, nil
	}
	variants.Release()
	variants = p.store.LoadVariants(q.Name)
	if renewed := q.Choose(p.store, variants); renewed != nil && renewed.FetchBegan > task.FetchBegan {
		return Fetched, p.renewal(q, renewed)
	}
	return Fetched, nil
}

const (
	maxSelections    = 256
	maxSelectionSize = 512
)

// selections remembers the request fields behind recent selectors, which are digests, so that a response with
// Vary can be asked for again. It never keeps credentials.
type selections struct {
	mu      sync.Mutex
	headers map[httpcache.Selector]http.Header
}

func (s *selections) note(selector httpcache.Selector, fields httpcache.Fields) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.headers[selector] != nil {
		return
	}
	selector = httpcache.Selector(strings.Clone(string(selector)))
	header, size := http.Header{}, len(selector)
	for name := range strings.SplitSeq(selector.Names(), ",") {
		value, present := fields.Field(name)
		if !present {
			continue
		}
		if size += len(value); size > maxSelectionSize || name == "Cookie" || name == "Authorization" {
			return
		}
		header[name] = []string{strings.Clone(value)}
	}
	if s.headers == nil {
		s.headers = map[httpcache.Selector]http.Header{}
	}
	for other := range s.headers {
		if len(s.headers) < maxSelections {
			break
		}
		delete(s.headers, other)
	}
	s.headers[selector] = header
}

// recall returns fields that the selector matches, for the caller to keep.
func (s *selections) recall(selector httpcache.Selector) (http.Header, bool) {
	if none := (http.Header{}); selector.Matches(httpcache.Header(none)) {
		return none, true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.headers[selector].Clone(), s.headers[selector] != nil
}
