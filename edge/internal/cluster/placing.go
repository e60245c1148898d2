package cluster

import (
	"context"

	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

// Holders returns the edge that is to hold each of a page's objects, which is "" for this one.
func (n *Node) Holders(ctx context.Context, page, site uint64, objects []uint64) map[uint64]string {
	ids := make([]string, len(objects))
	if !n.Members.Alone() {
		// Questions that are asked together share a message.
		wait.Each(objects, func(i int, object uint64) {
			holder, _ := n.Locator.Locate(ctx, placement.Request{Object: object, Page: page, Site: site})
			ids[i] = holder.ID
		})
	}
	holders := make(map[uint64]string, len(objects))
	for i, object := range objects {
		holders[object] = ids[i]
	}
	return holders
}

// HandOver moves objects of a page to their holder. If that fails, they stay here.
func (n *Node) HandOver(ctx context.Context, holder string, page uint64, objects []uint64) {
	n.mover.Give(ctx, holder, page, objects)
}
