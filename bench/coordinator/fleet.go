package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/identity"
	"github.com/covey-cdn/covey/internal/rpc"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/placement"
)

// A fleet is the synthetic edges. One lock guards them all.
type fleet struct {
	set     *pageset.Set
	pages   *pageset.Zipf
	control api.ControlServiceClient
	work    errgroup.Group
	closing atomic.Bool

	mu    sync.Mutex
	edges []*edge
	byID  map[string]*edge
}

type edge struct {
	id  string
	due chan struct{}
	end context.CancelFunc

	// The cache is always full, and evicts in order of arrival.
	held  map[uint64]bool
	queue []uint64

	out      *api.LinkRequest
	requests uint64
	asked    []question
}

type question struct{ object, page uint64 }

func newFleet(set *pageset.Set, edges, objects int) *fleet {
	f := &fleet{set: set, pages: pageset.NewZipf(len(set.Pages), 0.8, 1), byID: map[string]*edge{}}
	for i := range edges {
		e := &edge{id: fmt.Sprint("e", i+1), due: make(chan struct{}, 1), end: func() {}, held: map[uint64]bool{}, out: newMessage()}
		for range max(objects/edges, 1) {
			e.queue = append(e.queue, rand.Uint64())
		}
		f.edges, f.byID[e.id] = append(f.edges, e), e
	}
	return f
}

func newMessage() *api.LinkRequest {
	return &api.LinkRequest{Holdings: new(api.Holdings), Questions: new(api.Questions)}
}

// link opens every edge's link at once, as after a restart of the coordinator.
func (f *fleet) link(ctx context.Context, addr string, failed func()) error {
	id, err := identity.New(secret)
	if err != nil {
		return err
	}
	for _, e := range f.edges {
		conn, err := rpc.Dialer{Cluster: config.Default().ClusterName, Identity: id}.Dial(addr)
		if err != nil {
			return err
		}
		f.control = api.NewControlServiceClient(conn)
		life, end := context.WithCancel(ctx)
		e.end = end
		f.work.Go(func() error {
			defer conn.Close()
			if err := f.run(life, e, api.NewCoordinatorServiceClient(conn)); life.Err() == nil && !f.closing.Load() {
				failed()
				return fmt.Errorf("%s: %w", e.id, err)
			}
			return nil
		})
	}
	return nil
}

// close stops the coordinator first, so that it need not see every edge off.
func (f *fleet) close(stopCoordinator func() error) error {
	f.closing.Store(true)
	err := stopCoordinator()
	for _, e := range f.edges {
		e.end()
	}
	return errors.Join(err, f.work.Wait())
}

func (f *fleet) run(ctx context.Context, e *edge, client api.CoordinatorServiceClient) error {
	sides, ctx := errgroup.WithContext(ctx)
	stream, err := client.Link(ctx, grpc.WaitForReady(true))
	if err != nil {
		return err
	}
	sides.Go(func() error { return f.send(ctx, e, stream) })
	sides.Go(func() error {
		for {
			in, err := stream.Recv()
			if err != nil {
				return err
			}
			f.handle(e, in)
		}
	})
	return sides.Wait()
}

func (f *fleet) send(ctx context.Context, e *edge, stream api.CoordinatorService_LinkClient) error {
	err := stream.Send(&api.LinkRequest{Hello: &api.Hello{Member: &api.Member{Id: e.id, Role: api.Role_ROLE_EDGE, Capacity: int64(len(e.queue))}}})
	for rest := e.queue; err == nil && len(rest) > 0; {
		part := &api.Holdings{Objects: rest[:min(len(rest), 8192)]}
		for range part.Objects {
			part.Sizes = append(part.Sizes, 1)
		}
		rest = rest[len(part.Objects):]
		err = stream.Send(&api.LinkRequest{Holdings: part, InventoryComplete: len(rest) == 0})
	}
	// A real edge reports this often.
	pause := 50 * time.Millisecond * time.Duration(max(len(f.edges), 100)) / 100
	report := time.NewTimer(rand.N(pause))
	for beat := time.Now(); err == nil; {
		timed := false
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-e.due:
		case <-report.C:
			timed = true
			report.Reset(pause)
		}
		f.mu.Lock()
		out := e.out
		if e.out = newMessage(); timed {
			out.Load, e.requests = &api.Load{Traffic: &api.Traffic{Requests: e.requests}, VictimAgeNanos: int64(time.Minute)}, 0
		}
		f.mu.Unlock()
		if timed && time.Since(beat) >= time.Second {
			beat, out.Heartbeat = time.Now(), 1
		}
		err = stream.Send(out)
	}
	return err
}

func (e *edge) wake() { wait.Signal(e.due) }

func (f *fleet) handle(e *edge, in *api.LinkResponse) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, id := range in.Answers {
		q := e.asked[0]
		e.asked = e.asked[1:]
		if holder := f.byID[id]; holder != nil {
			holder.requests++
			holder.out.Links = append(holder.out.Links, q.page, q.object)
			holder.insert(q.object)
		}
	}
	for _, order := range in.Orders {
		for _, object := range order.Objects {
			if order.Drop {
				e.evict(object)
			} else {
				e.insert(object)
			}
		}
	}
	if n := len(in.Records); n > 0 {
		e.out.Applied = in.Records[n-1].Sequence
		e.wake()
	}
	if in.Roster != 0 {
		e.out.Roster = in.Roster
		e.wake()
	}
}

func (e *edge) insert(object uint64) {
	if e.held[object] {
		return
	}
	e.evict(e.queue[0])
	e.held[object], e.queue = true, append(e.queue[1:], object)
	e.note(object, 1)
}

func (e *edge) evict(object uint64) {
	delete(e.held, object)
	e.note(object, -1)
}

func (e *edge) note(object uint64, size int64) {
	h := e.out.Holdings
	h.Objects, h.Sizes = append(h.Objects, object), append(h.Sizes, size)
}

// browse views pages, and asks about every object: all of a page's from one
// edge at once, or singly, each from another edge.
func (f *fleet) browse(rate int, length time.Duration, singly bool) (asked int) {
	for began := time.Now(); time.Since(began) < length; {
		page, entry := f.set.Pages[f.pages.Next()], f.edges[rand.N(len(f.edges))]
		f.mu.Lock()
		entry.out.Views = append(entry.out.Views, &api.View{Page: page.ID, Count: 1, Name: page.Name})
		f.mu.Unlock()
		for i, index := range page.Objects {
			if singly {
				entry = f.edges[asked%len(f.edges)]
			}
			f.ask(entry, f.set.Objects[index].ID, page)
			if asked++; singly || i == len(page.Objects)-1 {
				entry.wake()
				time.Sleep(time.Until(began.Add(time.Duration(asked) * time.Second / time.Duration(rate))))
			}
		}
	}
	return asked
}

func (f *fleet) ask(e *edge, object uint64, page pageset.Page) {
	f.mu.Lock()
	defer f.mu.Unlock()
	q := e.out.Questions
	q.Objects, q.Pages, q.Sites = append(q.Objects, object), append(q.Pages, page.ID), append(q.Sites, placement.Site(page.Name))
	e.asked = append(e.asked, question{object, page.ID})
}

func (f *fleet) purge(ctx context.Context) error {
	out, err := f.control.Purge(ctx, &api.PurgeRequest{Purges: []*api.Purge{{Kind: api.PurgeKind_PURGE_KIND_TAG, Value: []byte("tag")}}})
	if err == nil && len(out.Acknowledged) != len(f.edges) {
		err = fmt.Errorf("only %d edges acknowledged a purge", len(out.Acknowledged))
	}
	return err
}
