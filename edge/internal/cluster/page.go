package cluster

import (
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/stack"
	"github.com/covey-cdn/covey/placement"
)

var errNotAnswering = errors.New("no coordinator is answering")

// Alone reports whether the edge knows of no other.
func (n *Node) Alone() bool { return len(n.view.Load().edges) == 1 }

// LinkedSince is when the present coordinator began to hear from this edge, or 0 if there is none.
func (n *Node) LinkedSince() store.Time {
	if l := n.link.Load(); l != nil {
		return l.began
	}
	return 0
}

// ChangedSince reports whether there has been a purge, or a change among the edges.
func (n *Node) ChangedSince(t store.Time) bool {
	return max(n.purged.Load(), n.locations.voided.Load()) >= int64(t)
}

// answering returns the link, unless it is no use waiting for the coordinator.
func (n *Node) answering() (*link, error) {
	l := n.link.Load()
	if l == nil || l.questions.stalled(n.cfg.LocateTimeout) {
		return nil, errNotAnswering
	}
	return l, nil
}

// DescribePage asks the coordinator what a view of a page needs, and notes where
// the page's objects are served. It fills in the asker.
func (n *Node) DescribePage(in *api.DescribePageRequest) (*api.DescribePageResponse, error) {
	l, err := n.answering()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(n.life, n.cfg.LocateTimeout)
	defer cancel()
	in.Asker, in.Host, in.Locate = n.ID(), text(in.Host), true
	asked := store.Now()
	stack.Grow()
	out, err := l.client.DescribePage(ctx, in)
	if status.Code(err) == codes.DeadlineExceeded {
		// While this stays unanswered the link counts as stalled, or each view would wait as long.
		l.questions.add(placement.Request{Object: in.Page, Page: in.Page, Site: placement.Site(in.Host)}, n.cfg.LocateTimeout)
		l.wake()
	}
	if err != nil {
		return nil, err
	}
	out.Sources = slices.DeleteFunc(out.Sources, func(s *api.Source) bool { return len(s.Sizes) != len(s.Objects) })
	for _, s := range out.Sources {
		key := placement.ID(s.Edge)
		for i, object := range s.Objects {
			n.locations.put(location{object: object, page: in.Page, edge: key, at: asked}, s.Sizes[i] > 0)
		}
	}
	return out, nil
}

// Works reports whether an edge is in the cluster, and in use.
func (n *Node) Works(id string) bool {
	e := n.view.Load().find(placement.ID(id))
	return e != nil && !e.failed.Load()
}

// Learn tells the coordinator what a scan has found. A busy edge lets that wait for its next report, since a call
// costs both more than the scan did.
func (n *Node) Learn(scan *api.LearnRequest) error {
	l, err := n.answering()
	if err != nil {
		return err
	}
	if l.takesScans && l.busy() && n.reports.addScan(scan) {
		return nil
	}
	ctx, cancel := context.WithTimeout(n.life, n.cfg.PeerTimeout)
	defer cancel()
	_, err = l.client.Learn(ctx, scan)
	return err
}

// PullFor is Fetch for a page view, which waits for it. It calls skip with each
// object that is not to come. A peer that stays silent is taken out of
// use, or the view's requests would wait for it a second time.
func (n *Node) PullFor(from string, request *api.TransferRequest, take func(*store.Entry), skip func(object uint64)) error {
	ctx, cancel := context.WithTimeout(n.life, pullTimeout)
	defer cancel()
	stack.Grow()
	silence, silent := time.AfterFunc(n.cfg.PeerTimeout, cancel), true
	err := n.fetch(ctx, from, request, take, &dechunker{skip: skip, heard: func() {
		silent = false
		silence.Reset(n.cfg.PeerTimeout)
	}})
	if timedOut := !silence.Stop(); silent && err != nil && (timedOut || status.Code(err) == codes.Unavailable) {
		if e := n.view.Load().find(placement.ID(from)); e != nil {
			n.Failed(Peer{ID: e.Id, Addr: e.PeerAddress})
		}
	}
	return err
}

// offered yields the entries of an object that a transfer is to carry.
func (n *Node) offered(in *api.TransferRequest, object uint64) iter.Seq[*store.Entry] {
	if in.Visit == nil || n.ForVisit == nil {
		return n.Store.ByID(object)
	}
	return func(yield func(*store.Entry) bool) {
		var held store.Held
		defer held.Release()
		all := func(yield func(*store.Entry) bool) {
			n.Store.ByID(object)(func(e *store.Entry) bool { return held.Add(e) && yield(e) })
		}
		slices.Values(n.ForVisit(in.Visit, all))(yield)
	}
}
