// Package list tells an operator what the edge has cached, a page at a time.
package list

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/redact"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	maxLimit = 1000
	// maxPages are made at once, which also bounds how many can hang on a device.
	maxPages = 2
	// perMessage keeps a message within gRPC's limit, even if names and tags are as long as they can be.
	perMessage = 16
)

// Service answers for one edge.
type Service struct {
	api.UnimplementedListServiceServer
	store    *store.Store
	settings *atomic.Pointer[request.Settings]
	pages    *semaphore.Weighted
}

// New returns the service of a store.
func New(s *store.Store, settings *atomic.Pointer[request.Settings]) *Service {
	return &Service{store: s, settings: settings, pages: semaphore.NewWeighted(maxPages)}
}

// List sends one page.
func (s *Service) List(in *api.ListRequest, stream api.ListService_ListServer) error {
	page, cursor, err := s.page(stream.Context(), in)
	if errors.Is(err, store.ErrCursor) {
		return status.Error(codes.InvalidArgument, err.Error())
	} else if err != nil {
		return status.Error(codes.Unavailable, err.Error())
	}
	for part := range slices.Chunk(page, perMessage) {
		out := new(api.ListResponse)
		for _, listed := range part {
			out.Copies = append(out.Copies, s.describe(listed))
		}
		if err := stream.Send(out); err != nil {
			return err
		}
	}
	return stream.Send(&api.ListResponse{Cursor: cursor})
}

// page returns when ctx ends, even if a device hangs, since an edge that stops waits for its calls.
func (s *Service) page(ctx context.Context, in *api.ListRequest) ([]store.Listed, []byte, error) {
	if err := s.pages.Acquire(ctx, 1); err != nil {
		return nil, nil, err
	}
	var (
		page   []store.Listed
		cursor []byte
		err    error
	)
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer s.pages.Release(1)
		page, cursor, err = s.search(in)
	}()
	if gone := wait.On(ctx, done); gone != nil {
		return nil, nil, gone
	}
	return page, cursor, err
}

func (s *Service) search(in *api.ListRequest) ([]store.Listed, []byte, error) {
	// A prefix is matched against the name as it is shown, or it could be used to guess a secret letter by letter.
	sites, hasPrefix, tag := s.settings.Load().Sites, store.HasPrefix(redact.URL(string(in.Prefix))), string(in.Tag)
	return store.List(s.store, store.Listing{Cursor: in.Cursor, Limit: int(min(max(in.Limit, 1), maxLimit)), Wants: func(name string, tags store.Tags) bool {
		host, _, _ := strings.Cut(name, "/")
		site := sites.Site(host)
		return site.Among(in.Sites) && site.Chosen(host, in.Hosts) && (tag == "" || tags.Includes(tag)) &&
			(len(in.Prefix) == 0 || hasPrefix(redact.URL(name)))
	}})
}

func (s *Service) describe(e store.Listed) *api.ListedCopy {
	partition, selector := store.SplitVariant(e.Variant)
	scheme, _, byCookies := strings.Cut(partition, "+")
	// Not the digests: a cookie that is easy to guess could be told from one.
	variant := e.Coding().String()
	if names := selector.Names(); names != "" {
		variant += " by " + names
	}
	if byCookies {
		variant += " by key cookies"
	}
	url := e.Name
	if scheme == "http" || scheme == "https" {
		url = scheme + "://" + url
	}
	now := store.Now()
	c := &api.Copy{
		Variant: redact.Printable(variant), Status: uint32(e.Status), Size: max(e.TotalSize, e.Size()),
		Age: durationpb.New(now.Sub(e.Birth)), FreshFor: durationpb.New(s.store.State(e.Entry, now).TTL),
		SoftPurged: s.store.Standing(e.Entry) == store.SoftPurged, Spare: e.Spare(),
	}
	for tag := range e.Tags.All() {
		c.Tags = append(c.Tags, redact.Printable(tag))
	}
	return &api.ListedCopy{Url: redact.Printable(redact.URL(url)), Copy: c, InMemory: e.InMemory, OnDisk: e.OnDisk}
}
