package cluster

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/locate"
	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/edge/internal/cluster/move"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/rpc"
	"github.com/covey-cdn/covey/internal/wait"
)

// Linker keeps one link to the coordinator. It sends the edge's reports, and gives each part of an answer to
// whom it concerns.
type Linker struct {
	store       *store.Store
	disk        func() store.Disk
	members     *membership.List
	locator     *locate.Locator
	mover       *move.Mover
	purges      *follower
	reports     *Reports
	dialer      rpc.Dialer
	jobs        *wait.Jobs
	log         *slog.Logger
	peerTimeout time.Duration

	link                        atomic.Pointer[link] // nil while there is no coordinator to ask
	noSpares, draining, leaving atomic.Bool
	refusedAt                   atomic.Pointer[time.Time]
	handedOver                  event
	unlinked                    event // every coordinator known has been tried in vain
}

// keepLinked tries each coordinator that gossip knows, likeliest leader first.
// A standby refuses, so a new leader is found before gossip tells of it.
func (k *Linker) keepLinked() {
	retry := shortestRetry
	for !k.leaving.Load() {
		members, changed := k.members.Gossip.Members()
		for _, coordinator := range members.Coordinators() {
			if k.linkTo(coordinator) {
				retry = shortestRetry
				break
			}
		}
		k.unlinked.fire()
		k.members.Gossip.Seek()
		select {
		case <-changed:
		case <-time.After(retry/2 + rand.N(retry/2)):
			retry = min(2*retry, longestRetry)
		case <-k.jobs.Life.Done():
			return
		}
	}
}

// linkTo returns when the link has ended, and reports whether it ever worked.
func (k *Linker) linkTo(coordinator *api.Member) (worked bool) {
	conn, err := k.dialer.Dial(coordinator.GrpcAddress)
	if err != nil {
		k.log.Warn("cannot dial the coordinator", "coordinator", coordinator.Id, "error", err)
		return false
	}
	defer conn.Close()
	ctx, end := context.WithCancelCause(k.jobs.Life)
	l := &link{owner: k, due: make(chan struct{}, 1), ended: ctx.Done()}
	l.began, l.prompt = store.Now(), rate.NewLimiter(rate.Every(busyInterval), reportBurst)
	l.Client, l.Questions = api.NewCoordinatorServiceClient(conn), locate.NewQuestions(l.due, l.ended)

	var work sync.WaitGroup
	work.Go(func() { end(l.watch(ctx, coordinator)) })
	if err = l.greet(ctx); err == nil {
		worked = true
		k.log.Info("linked to the coordinator", "coordinator", coordinator.Id)
		work.Go(func() { end(l.receive()) })
		l.send(ctx, &work)
	}
	end(err)
	work.Wait()
	k.link.Store(nil)
	k.locator.Use(nil)
	k.reports.reset(nil)
	if worked {
		k.members.ForgetRoster()
	}
	k.logEnd(coordinator, context.Cause(ctx), worked)
	return worked
}

func (k *Linker) logEnd(coordinator *api.Member, cause error, worked bool) {
	attrs := []any{"coordinator", coordinator.Id, "error", status.Convert(cause).Message()}
	switch {
	case k.jobs.Life.Err() != nil || k.leaving.Load():
	case status.Code(cause) == codes.AlreadyExists:
		if !k.refused() {
			k.log.Error("the coordinator refuses this edge, which is unready until it has an id of its own", attrs...)
		}
		k.refusedAt.Store(new(time.Now()))
	case worked && errors.Is(cause, rpc.ErrStopping):
		k.log.Info("the coordinator has stopped", "coordinator", coordinator.Id)
	case worked:
		k.log.Warn("lost the coordinator; asking the other edges until one answers", attrs...)
	default:
		k.log.Debug("cannot link to a coordinator", attrs...)
	}
}

// refused reports whether the coordinator keeps turning this edge away, because
// another has its ID. Such an edge hears of no purge.
func (k *Linker) refused() bool {
	at := k.refusedAt.Load()
	return at != nil && k.link.Load() == nil && time.Since(*at) < 10*longestRetry
}

// LinkedSince is when the present coordinator began to hear from this edge, or 0 if there is none.
func (k *Linker) LinkedSince() store.Time {
	if l := k.link.Load(); l != nil {
		return l.began
	}
	return 0
}

// Learn tells the coordinator what a scan has found. A busy edge lets that wait for its next report, since a call
// costs both more than the scan did.
func (k *Linker) Learn(scan *api.LearnRequest) error {
	c, err := k.locator.Answering()
	if err != nil {
		return err
	}
	if l := k.link.Load(); l != nil && l.takesScans && l.busy() && k.reports.addScan(scan) {
		return nil
	}
	ctx, cancel := context.WithTimeout(k.jobs.Life, k.peerTimeout)
	defer cancel()
	_, err = c.Client.Learn(ctx, scan)
	return err
}

// AllowsSpares reports whether the cluster's placement lets this edge keep copies of what others hold.
func (k *Linker) AllowsSpares() bool { return !k.noSpares.Load() }

// RefreshShares asks the coordinator for this edge's part of each origin's refresh budget.
func (k *Linker) RefreshShares(ctx context.Context, demands []*api.RefreshDemand) ([]float64, error) {
	l := k.link.Load()
	if l == nil {
		return nil, errors.New("no coordinator")
	}
	out, err := l.Client.ShareRefresh(ctx, &api.ShareRefreshRequest{Edge: k.members.ID(), Demands: demands})
	if err == nil && len(out.Shares) != len(demands) {
		return nil, errors.New("the coordinator did not answer each demand")
	}
	return out.GetShares(), err
}
