package edge

import (
	"fmt"
	"time"

	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/placement"
)

// steerLife is how long an edge, and then a browser, goes by a site's home. Homes move.
const steerLife = time.Minute

// altSvc points a site's visitors at its home edge.
type altSvc struct {
	site    uint64
	value   string // empty if the site has no home
	learned store.Time
}

func (p *pages) noteHome(site uint64, address string) {
	home := &altSvc{site: site, learned: store.Now()}
	if address != "" {
		home.value = fmt.Sprintf("h3=%q; ma=%d", address, steerLife/time.Second)
	}
	p.altSvcs[site%uint64(len(p.altSvcs))].Store(home)
}

// steeredAltSvc returns the Alt-Svc that replaces the listener's, or "". It goes on every response of the site,
// since a browser keeps only the last that it saw.
func (e *Edge) steeredAltSvc(q *request) string {
	if q.site == nil || !q.site.SteerAltSvc || q.fromPeer || q.scheme != "https" || !e.cfg.HTTP3 {
		return ""
	}
	site := placement.Site(q.name)
	home := e.pages.altSvcs[site%uint64(len(e.pages.altSvcs))].Load()
	if home == nil || home.site != site || q.began.Sub(home.learned) > steerLife {
		return ""
	}
	return home.value
}
