package locate

import (
	"context"
	"errors"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/stack"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

// ErrNotAnswering means that it is no use waiting for a coordinator.
var ErrNotAnswering = errors.New("no coordinator is answering")

// Answering returns the coordinator, unless it is no use waiting for it.
func (l *Locator) Answering() (*Coordinator, error) {
	c := l.coordinator.Load()
	if c == nil || c.Questions.stalled(l.LocateTimeout) {
		return nil, ErrNotAnswering
	}
	return c, nil
}

// DescribePage asks the coordinator what a view of a page needs, and notes where
// the page's objects are served. It fills in the asker.
func (l *Locator) DescribePage(in *api.DescribePageRequest) (*api.DescribePageResponse, error) {
	c, err := l.Answering()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(l.Jobs.Life, l.LocateTimeout)
	defer cancel()
	in.Asker, in.Host, in.Locate = l.Members.ID(), strings.Clone(strings.ToValidUTF8(in.Host, "\uFFFD")), true
	asked := store.Now()
	stack.Grow()
	out, err := c.Client.DescribePage(ctx, in)
	if status.Code(err) == codes.DeadlineExceeded {
		// While this stays unanswered the link counts as stalled, or each view would wait as long.
		c.Questions.add(placement.Request{Object: in.Page, Page: in.Page, Site: placement.Site(in.Host)}, l.LocateTimeout)
		wait.Signal(c.Questions.due)
	}
	if err != nil {
		return nil, err
	}
	out.Sources = slices.DeleteFunc(out.Sources, func(s *api.Source) bool { return len(s.Sizes) != len(s.Objects) })
	for _, s := range out.Sources {
		key := placement.ID(s.Edge)
		for i, object := range s.Objects {
			l.locations.put(location{object: object, page: in.Page, edge: key, at: asked, settled: s.Sizes[i] > 0})
		}
	}
	return out, nil
}
