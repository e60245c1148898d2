package outline

import (
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/coordinator/internal/recent"
	"github.com/covey-cdn/covey/placement"
)

const (
	// assetLife is far longer than a hint's, since it is the pages viewed rarely that get evicted.
	assetLife = 24 * time.Hour
	// maxMissing bounds what one view has the origin asked for.
	maxMissing = 256
)

// An asset is an object that some document or stylesheet names.
type asset struct {
	*api.Asset
	// earned is set by a client's request with a cacheable answer, and spent by a
	// prefetch. So no URL is fetched that nobody asks for, nor more often.
	earned bool
	// public is set by the first such request, and stays.
	public bool
}

func newAssets(limit int) *recent.Map[*asset] {
	return recent.New(limit, func(a *asset) int { return 128 + len(a.Name) })
}

func (b *Book) learnAssets(named []*api.Asset) []uint64 {
	ids := make([]uint64, len(named))
	for i, a := range named {
		ids[i] = placement.ID(a.Name)
		if known, found := b.assets.Get(ids[i]); found {
			// A response that was asked for with Origin also does for those who send none.
			known.Asset = &api.Asset{Name: known.Name, Cors: known.Cors || a.Cors}
		} else {
			cached := b.cached(ids[i])
			b.assets.Put(ids[i], &asset{Asset: a, earned: cached, public: cached})
		}
	}
	return ids
}

// Served notes that a client has been given a cacheable response for an object.
func (b *Book) Served(object uint64) {
	if a, known := b.assets.Get(object); known {
		a.earned, a.public = true, true
	}
}

// wasCached reports whether an edge holds an object, or is known to have done so.
func (b *Book) wasCached(object uint64) bool {
	a, known := b.assets.Get(object)
	return known && a.public || b.cached(object)
}

// TakeMissing returns the objects of a page that no edge holds, and that are
// worth fetching before its visitor asks. It returns none of them again until
// it has been served.
func (b *Book) TakeMissing(page uint64, secure bool, now time.Time) []*api.Asset {
	outlines := b.withSheets(page, anyCandidate)
	if len(outlines) == 0 || outlines[0].secure != secure || now.Sub(outlines[0].scanned) > assetLife {
		return nil
	}
	var missing []*api.Asset
	for _, o := range outlines {
		for _, id := range o.assets {
			if a, known := b.assets.Get(id); known && a.earned && !b.cached(id) && len(missing) < maxMissing {
				a.earned, missing = false, append(missing, a.Asset)
			}
		}
	}
	return missing
}
