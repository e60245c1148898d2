package shield

import (
	"context"
	"errors"
	"io"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster"
	"github.com/covey-cdn/covey/edge/internal/cluster/transfer"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/placement"
)

var errUnlisted = errors.New("the shield sent a page's object before its listing")

// A PageTaker is given a page as it arrives.
type PageTaker interface {
	// Listed comes once, before any entry. It returns those of the objects that are wanted.
	Listed(*api.PageListing) []uint64
	// Keep stores an entry if it may, and reports whether it has.
	Keep(draft *store.Entry) bool
	// Ended comes once, when no more will arrive.
	Ended()
}

// FetchPage asks a shield for a page in one transfer. This edge stores all that comes, so that the visitor need not wait
// for it again, and then hands each object to the edge that is to hold it. It fills in the request's region and position.
func (s *Shields) FetchPage(shield string, in *api.FetchPageRequest, taker PageTaker) {
	link, _ := s.linkTo(shield)
	// In this order, any purge is either in the position or applies to what arrives.
	p := &arrivingPage{Shields: s, taker: taker, visit: in.Visit, began: store.Now(), kept: map[string][]uint64{}}
	if p.position = s.node.Position(); link == nil || p.position.World == nil {
		taker.Ended()
		return
	}
	ctx, cancel := context.WithTimeout(s.life, transfer.Timeout)
	defer cancel()
	in.Region, in.Position = s.node.World.Name(), p.position.World
	stream, err := call(ctx, s.node.World, api.NewShieldServiceClient(link).FetchPage, in)
	if err == nil {
		err = p.receive(stream)
		stream.close()
	}
	taker.Ended()
	for holder, objects := range p.kept {
		if holder != "" {
			s.node.HandOver(ctx, holder, in.Visit.Page, objects)
		}
	}
	if err != nil {
		s.failed(shield, err)
		s.metrics.failedPages.Inc()
	} else {
		s.metrics.pages.Inc()
	}
}

type arrivingPage struct {
	*Shields
	taker    PageTaker
	visit    *api.Visit
	began    store.Time
	position cluster.Position
	// holders has the wanted objects, and kept those stored, by their holder. That is "" for this edge.
	holders map[uint64]string
	kept    map[string][]uint64
}

func (p *arrivingPage) receive(stream *receiver[api.FetchPageResponse]) error {
	for {
		switch m, err := stream.next(); {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case m.Listing != nil && p.holders == nil:
			// The coordinator is asked before it can hear that this edge has them.
			p.holders = p.node.Holders(stream.ctx, p.visit.Page, placement.Site(p.visit.Host), p.taker.Listed(m.Listing))
		case len(m.Entry) > 0 && p.holders == nil:
			return errUnlisted
		case len(m.Entry) > 0:
			draft, err := store.DecodeEntry(m.Entry, p.began)
			if err != nil {
				return err
			}
			if p.metrics.bytes.Add(float64(len(draft.Body))); p.keep(draft) {
				p.metrics.keptObjects.Inc()
			} else {
				p.metrics.dropped.Inc()
			}
		}
	}
}

func (p *arrivingPage) keep(draft *store.Entry) bool {
	id := placement.ID(draft.Name)
	holder, wanted := p.holders[id]
	if !wanted {
		return false
	}
	claim := p.node.Writes.Claim(draft.Name, true)
	defer claim.End()
	draft.FetchBegan = p.began
	if !claim.Share() || !p.position.Covers(draft.Name) || !p.position.CoversTags(draft.Tags) || !p.taker.Keep(draft) {
		return false
	}
	p.kept[holder] = append(p.kept[holder], id)
	return true
}
