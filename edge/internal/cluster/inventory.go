package cluster

import (
	"context"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	inventoryChunk = 1 << 13
	// relistPause keeps a cache that always changes too fast from being listed without end.
	relistPause = time.Second
)

// An inventory lists what the edge holds, beside the link's other messages, so that none of them waits for it.
type inventory struct {
	chunks chan chunk
	again  chan struct{}
}

type chunk struct {
	ids   []uint64
	sizes []int64
	// relist marks the first chunk of any inventory but the link's first.
	relist, last bool
}

func newInventory() inventory {
	return inventory{chunks: make(chan chunk, 1), again: make(chan struct{}, 1)}
}

// keepListing lists once, and again whenever changes have been lost.
func (l *link) keepListing(ctx context.Context) {
	l.list(ctx)
	for wait.On(ctx, l.inventory.again) == nil && wait.For(ctx, relistPause) == nil {
		l.owner.log.Info("the cache changed faster than it could be reported; listing it again")
		// The listing begins only once this has been sent, so that it has whatever the coordinator then forgets.
		if l.offer(ctx, chunk{relist: true}) && l.offer(ctx, chunk{}) {
			l.list(ctx)
		}
	}
}

func (l *link) list(ctx context.Context) {
	held := l.owner.store.Holdings.All
	if l.narrow {
		held = l.owner.store.Holdings.AllTracked
	}
	var c chunk
	for id, size := range held() {
		if c.ids, c.sizes = append(c.ids, id), append(c.sizes, size); len(c.ids) < inventoryChunk {
			continue
		}
		if !l.offer(ctx, c) {
			return
		}
		c = chunk{}
	}
	c.last = true
	l.offer(ctx, c)
}

// offer returns once the chunk before this one has been taken. It reports false if the link has ended.
func (l *link) offer(ctx context.Context, c chunk) bool {
	select {
	case l.inventory.chunks <- c:
		l.wake()
		return true
	case <-ctx.Done():
		return false
	}
}

// addHoldings adds the inventory's next chunk, if there is one, and then the changes. An object's eviction may have
// been sent since it was listed, so it must still be held; any later change follows it.
func (l *link) addHoldings(out *api.LinkRequest) {
	var c chunk
	select {
	case c = <-l.inventory.chunks:
	default:
	}
	out.Relist, out.InventoryComplete = c.relist, c.last
	listed, held := new(api.Holdings), l.owner.store.Holdings.Has
	if l.narrow {
		held = l.owner.store.Holdings.Tracked
	}
	for i, id := range c.ids {
		if held(id) {
			listed.Objects, listed.Sizes = append(listed.Objects, id), append(listed.Sizes, l.owner.reports.weight(c.sizes[i]))
		}
	}
	changes, lost := l.owner.reports.takeHoldings()
	if lost {
		wait.Signal(l.inventory.again)
	}
	if out.Holdings = changes; len(listed.Objects) > 0 {
		out.Holdings = &api.Holdings{Objects: append(listed.Objects, changes.GetObjects()...), Sizes: append(listed.Sizes, changes.GetSizes()...)}
	}
}

// trackLinked has the objects tracked that pages have asked for. It takes pairs of a page and an object.
func (l *link) trackLinked(links []uint64) {
	if l.owner.members.View().Self.GetDiskCapacity() == 0 {
		return
	}
	for i := 1; i < len(links); i += 2 {
		if !l.owner.store.Holdings.Tracked(links[i]) {
			l.owner.store.Holdings.Track(links[i])
		}
	}
}
