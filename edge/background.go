package edge

import (
	"cmp"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/refresher"
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/refresh"
)

// This file says which copies are fetched with no client waiting, and how. The refresher says when.

const (
	refreshAgent = "covey-refresh"
	// shortestLife is the least remaining life for which a refresh is planned.
	shortestLife = 100 * time.Millisecond
)

func (e *Edge) newRefresher(metrics prometheus.Registerer) *refresher.Refresher {
	return refresher.New(refresher.Options{
		Fetch: e.fetchTask, Budget: e.refreshBudget, MaxBytes: int64(e.cfg.Memory) / 8, Metrics: metrics,
	})
}

func (e *Edge) startRefreshing() {
	r := e.refresher
	r.Shares, r.Edges, r.Reserve, r.Release = e.cluster.RefreshShares, e.cluster.Edges, e.store.Reserve, e.store.Release
	go r.Run(e.life)
}

// budgetKey is the same for sites that have their first origin in common.
func budgetKey(site *config.Site) string { return site.Origins[0].String() }

// refreshBudget is the least that any site of an origin allows.
func (e *Edge) refreshBudget(origin string) (budget float64) {
	for _, site := range e.settings.Load().sites.Sites() {
		if site.RefreshBudget > 0 && budgetKey(site) == origin {
			budget = min(cmp.Or(budget, site.RefreshBudget), site.RefreshBudget)
		}
	}
	return budget
}

// firstHit plans the refresh of a copy that has proved to be wanted.
func (e *Edge) firstHit(q *request, entry *store.Entry) {
	_, selector := splitVariant(entry.Variant)
	if selector != "" {
		e.selections.note(selector, q.selecting())
	}
	if q.rule.Refresh == "" {
		return
	}
	if task := e.renewal(q, entry); task != nil {
		e.refresher.Add(*task)
	}
}

// refetch plans to replace a copy that a purge has taken. The store is locked.
func (e *Edge) refetch(entry *store.Entry) {
	host, _, _ := strings.Cut(entry.Name, "/")
	if task := e.taskFor(e.settings.Load().sites.Site(host), entry); task != nil {
		task.Once = true
		e.refresher.Add(*task)
	}
}

// renewal returns the task that renews a copy under the request's rule, or nil.
func (e *Edge) renewal(q *request, entry *store.Entry) *refresher.Task {
	task := e.taskFor(q.site, entry)
	if task == nil || q.rule.Refresh == "" || entry.FreshUntil.Sub(entry.FetchBegan) < shortestLife {
		return nil
	}
	if q.rule.Refresh == config.RefreshDecay {
		task.Copy.Decay, task.Copy.Threshold = q.rule.DecayRate, q.rule.DecayThreshold
		// A copy that came already past its threshold would be no better for fetching it again.
		if task.Copy.Due()-time.Duration(entry.FetchBegan) < shortestLife {
			task.Copy.Born = time.Duration(entry.FetchBegan)
		}
	}
	return task
}

// taskFor returns nil if the site has no budget, or the request that led to the copy cannot be made again.
func (e *Edge) taskFor(site *config.Site, entry *store.Entry) *refresher.Task {
	partition, selector := splitVariant(entry.Variant)
	if site == nil || site.RefreshBudget <= 0 || partition != "http" && partition != "https" { // Key cookies are not kept.
		return nil
	}
	header, known := e.selections.recall(selector)
	if !known {
		return nil
	}
	coding := httpcache.Gzip
	if codingOf(entry) == httpcache.Identity {
		coding = httpcache.Identity
	}
	header.Set("Accept-Encoding", coding.String())
	if !httpcache.HasMember(selector.Names(), "User-Agent") {
		header.Set("User-Agent", refreshAgent)
	}
	if has(entry, flagRecodable) {
		coding = httpcache.Identity // One fetch renews all codings.
	}
	// The strings are copied, or they would keep an evicted entry alive.
	variant := variantFor(partition, selector, coding)
	return &refresher.Task{
		Key:    refresher.Key{Name: strings.Clone(entry.Name), Variant: variant},
		Origin: budgetKey(site), Scheme: variant[:len(partition)], Header: header, FetchBegan: entry.FetchBegan,
		Copy: refresh.Copy{Born: time.Duration(entry.Birth), Expires: time.Duration(entry.FreshUntil), Cost: entry.Cost},
	}
}

// exchangeFor returns a task as a request with its stored response, or nil if the settings no longer cache it.
func (e *Edge) exchangeFor(task refresher.Task) *exchange {
	x := e.unattended(task.Scheme, task.Name, task.Header.Clone())
	if x == nil || x.site.RefreshBudget <= 0 {
		return nil
	}
	_, selector := splitVariant(task.Variant)
	x.entry, x.varyNames = e.choose(&x.request, e.store.LoadVariants(x.name, nil)), selector.Names()
	return x
}

// fetchTask runs a task as a fill that clients may join.
func (e *Edge) fetchTask(task refresher.Task) (refresher.Outcome, *refresher.Task) {
	x := e.exchangeFor(task)
	switch {
	case x == nil, !task.Once && (x.entry == nil || x.rule.Refresh == ""):
		return refresher.Skipped, nil
	case x.entry != nil && x.entry.FetchBegan > task.FetchBegan && e.store.Standing(x.entry) == store.Good:
		return refresher.Skipped, e.renewal(&x.request, x.entry)
	}
	if leads, err := x.joinUnattended(); err != nil {
		return refresher.Failed, nil
	} else if !leads {
		return refresher.Skipped, nil
	}
	result := x.fetchUnattended()
	if originInTrouble(result) {
		return refresher.Failed, nil
	}
	if renewed := e.choose(&x.request, e.store.Variants(x.name, nil)); renewed != nil && renewed.FetchBegan > task.FetchBegan {
		return refresher.Fetched, e.renewal(&x.request, renewed)
	}
	return refresher.Fetched, nil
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
