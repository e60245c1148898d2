package cluster

import (
	"log/slog"
	"strings"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/purgefilter"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/placement"
)

// A purger applies purges to the store, whether they come from the log or from a write.
type purger struct {
	store   *store.Store
	nameOf  func(rawURL string) (name string, err error)
	log     *slog.Logger
	applied prometheus.Counter
	last    atomic.Int64 // when it last did
}

// apply hands purges to the store together.
func (r *purger) apply(purges []*api.Purge) {
	if len(purges) == 0 {
		return
	}
	var rules []store.Purge
	var ids []uint64
	for _, p := range purges {
		if ids = append(ids, p.NameIds...); len(p.NameIds) == 0 {
			rules = r.appendRules(rules, p)
		}
	}
	err := r.store.Purges.Apply(rules...)
	if err == nil && len(ids) > 0 {
		err = r.store.Purges.ApplyToIDs(ids)
	}
	if err != nil {
		r.log.Error("cannot apply a purge", "error", err)
	}
	r.applied.Add(float64(len(purges)))
	r.last.Store(int64(store.Now()))
}

func (r *purger) appendRules(rules []store.Purge, p *api.Purge) []store.Purge {
	rule := store.Purge{Value: string(p.Value), Soft: p.Soft, Refresh: p.Refresh}
	if p.Filter != nil {
		rule.Filter, _ = purgefilter.Compile(p.Filter) // Without it, more is purged.
	}
	switch p.Kind {
	case api.PurgeKind_PURGE_KIND_NAME:
		rule.Kind = store.Name
	case api.PurgeKind_PURGE_KIND_URL:
		// The name as written goes too, in case the key rules have changed since it was stored.
		written, keyed := placement.Name(rule.Value), r.name(rule.Value)
		if rule.Kind, rule.Value = store.Name, keyed; store.Normal(written) != store.Normal(keyed) {
			rules = append(rules, store.Purge{Kind: store.Name, Value: written, Soft: p.Soft, Refresh: p.Refresh})
		}
	case api.PurgeKind_PURGE_KIND_PREFIX:
		rule.Kind, rule.Value = store.Prefix, placement.Name(rule.Value)
	case api.PurgeKind_PURGE_KIND_TAG:
		if rule.Kind = store.Tag; strings.Contains(rule.Value, ",") {
			// It may have been copied from a response's list.
			for tag := range strings.FieldsFuncSeq(rule.Value, func(c rune) bool { return c == ',' || c == ' ' }) {
				rules = append(rules, store.Purge{Kind: store.Tag, Value: tag, Soft: p.Soft, Refresh: p.Refresh})
			}
		}
	case api.PurgeKind_PURGE_KIND_SITE:
		// A site is its host on any port.
		host, _, _ := strings.Cut(placement.Name(rule.Value), "/")
		host = strings.TrimSuffix(host, ".")
		rules = append(rules, store.Purge{Kind: store.Prefix, Value: host + ":", Soft: p.Soft, Refresh: p.Refresh, Filter: rule.Filter})
		rule.Kind, rule.Value = store.Site, host
	default:
		// A kind from a later release gets this too, as the only safe reading.
		rule.Kind, rule.Value = store.Everything, ""
	}
	return append(rules, rule)
}

// name returns the name of a URL, also if its host is no longer a site.
func (r *purger) name(url string) string {
	if name, err := r.nameOf(url); err == nil {
		return name
	}
	return placement.Name(url)
}
