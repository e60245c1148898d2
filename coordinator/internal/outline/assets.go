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
	name string
	cors bool
	// earned is set by a client's request with a cacheable answer, and spent by a
	// prefetch. So no URL is fetched that nobody asks for, nor more often.
	earned bool
	// size is 0 until an edge has cached the object.
	size int64
}

func newAssets(limit int) *recent.Map[*asset] {
	return recent.New(limit, func(a *asset) int { return 128 + len(a.name) })
}

func (b *Book) learnAssets(named []*api.Asset) []uint64 {
	ids := make([]uint64, len(named))
	for i, a := range named {
		ids[i] = placement.ID(a.Name)
		if known, found := b.assets.Get(ids[i]); !found {
			size := b.size(ids[i])
			b.assets.Put(ids[i], &asset{name: a.Name, cors: a.Cors, earned: size > 0, size: size})
		} else if a.Cors {
			known.cors = true // A response that was asked for with Origin also does for those who send none.
		}
	}
	return ids
}

// Served notes that a client has been given a cacheable response for an object.
func (b *Book) Served(object uint64) {
	if a, known := b.assets.Get(object); known {
		a.earned = true
	}
}

// Stored notes that an edge has cached an object.
func (b *Book) Stored(object uint64, size int64) {
	if a, known := b.assets.Get(object); known {
		a.size = size
	}
}

// lastSize is 0 for an object that no edge is known ever to have cached.
func (b *Book) lastSize(object uint64) int64 {
	if a, known := b.assets.Get(object); known && a.size > 0 {
		return a.size
	}
	return b.size(object)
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
				a.earned, missing = false, append(missing, &api.Asset{Name: a.name, Cors: a.cors})
			}
		}
	}
	return missing
}
