package shield

import (
	"cmp"
	"slices"
	"sync/atomic"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	// A larger object than maxPageObject would hold up those behind it, and comes by a fetch of its own.
	maxPageObject = 1 << 20
	// MaxPageObjects bounds the objects of one transfer.
	MaxPageObjects = 512
	// maxPagesSent bounds an edge's transfers to other regions. Each has one object in hand for each edge that it draws on.
	maxPagesSent = 64
)

func (v service) FetchPage(in *api.FetchPageRequest, stream api.ShieldService_FetchPageServer) error {
	s, arrived := v.s, store.Now()
	if err := v.admit(in.Region); err != nil {
		return err
	}
	if in.Visit == nil {
		return status.Error(codes.InvalidArgument, "a page needs a visit")
	}
	defer s.pagesSent.Add(-1)
	if s.pagesSent.Add(1) > maxPagesSent {
		return status.Error(codes.FailedPrecondition, "the shield's edge is sending too many pages")
	}
	in.Visit.ForRegion = true
	return answer(s.node.World, s.log, stream, func(out *sender[api.FetchPageResponse]) error {
		// The other edges do not answer a transfer before they have come as far as this one.
		if !s.node.CatchUp(stream.Context(), in.Position) {
			return errBehind
		}
		page, err := s.node.Locator.DescribePage(&api.DescribePageRequest{Page: in.Visit.Page, Host: in.Visit.Host, Secure: in.Visit.Scheme == "https", Pull: true})
		if err != nil {
			return status.Errorf(codes.FailedPrecondition, "the shield cannot look the page up: %v", err)
		}
		listing, parts := list(page, in, s.node.Members.Works)
		if err := out.send(&api.FetchPageResponse{Listing: listing}); err != nil {
			return err
		}
		var sent atomic.Int64
		send := func(e *store.Entry) {
			// The directory's sizes may be out of date.
			if size := int64(len(e.Body)); size <= maxPageObject && sent.Add(size) <= in.MaxBytes {
				encoded := append(store.AppendEntryFront(nil, e, arrived), e.Body...)
				_ = out.send(&api.FetchPageResponse{Entry: encoded}) // If the caller has left, nobody misses it.
			}
		}
		wait.Each(parts, func(_ int, part *api.Source) {
			// What does not come is fetched when the browser asks for it.
			_ = s.node.Transfers.Gather(part.Edge, &api.TransferRequest{Visit: in.Visit, Objects: part.Objects, MaxBytes: 2 * in.MaxBytes}, send)
		})
		return nil
	})
}

// list chooses what to send of a page, the smallest objects first, and returns that also by the edges that hold it.
func list(page *api.DescribePageResponse, in *api.FetchPageRequest, works func(edge string) bool) (listing *api.PageListing, parts []*api.Source) {
	type object struct {
		id   uint64
		size int64
		part *api.Source
	}
	listing = &api.PageListing{Hints: page.Hints}
	held := slices.Sorted(slices.Values(in.Held))
	var objects []object
	for _, source := range page.Sources {
		part, usable := &api.Source{Edge: source.Edge}, works(source.Edge)
		parts = append(parts, part)
		for i, id := range source.Objects {
			if _, found := slices.BinarySearch(held, id); found {
				listing.Held = append(listing.Held, id)
			} else if size := source.Sizes[i]; usable && size > 0 && size <= maxPageObject && id != in.Visit.Page {
				objects = append(objects, object{id, size, part})
			}
		}
	}
	slices.SortStableFunc(objects, func(a, b object) int { return cmp.Compare(a.size, b.size) })
	room := in.MaxBytes
	for _, o := range objects[:min(len(objects), MaxPageObjects)] {
		if room -= o.size; room >= 0 {
			listing.Coming, o.part.Objects = append(listing.Coming, o.id), append(o.part.Objects, o.id)
		}
	}
	return listing, slices.DeleteFunc(parts, func(part *api.Source) bool { return len(part.Objects) == 0 })
}
