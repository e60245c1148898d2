package coordinator

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/coordinator/internal/etcd"
	"github.com/covey-cdn/covey/coordinator/internal/purgelog"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/wait"
)

// leaderLease is how long a dead leader keeps the others waiting.
const leaderLease = 4 * time.Second

// An election picks one of the coordinators that share an etcd.
type election struct {
	client  *etcd.Client
	prefix  string
	session atomic.Pointer[concurrency.Session]
}

func newElection(cfg *config.Config, log *slog.Logger) (*election, error) {
	secure, err := cfg.EtcdTLS()
	if err != nil {
		return nil, err
	}
	prefix := "/covey/" + cfg.ClusterName + "/"
	client, err := etcd.Connect(cfg.Etcd, secure, prefix+"probe", log)
	if err != nil {
		return nil, fmt.Errorf("etcd: %w", err)
	}
	return &election{client: client, prefix: prefix}, nil
}

// campaign stands for election for as long as the coordinator runs.
func (e *election) campaign(c *Coordinator) {
	for {
		err := e.standOnce(c)
		if c.life.Err() != nil {
			return
		}
		c.log.Warn("out of the election until etcd answers", "etcd", c.cfg.Etcd, "error", err)
		e.withdraw(c.life)
		if wait.For(c.life, time.Second) != nil {
			return
		}
	}
}

// standOnce waits to be elected, and leads until it loses its lease.
func (e *election) standOnce(c *Coordinator) error {
	life, end := context.WithCancelCause(c.life)
	defer end(nil)
	granting, cancel := context.WithTimeout(life, leaderLease)
	lease, err := e.client.Grant(granting, int64(leaderLease.Seconds()))
	cancel()
	if err != nil {
		return err
	}
	session, err := concurrency.NewSession(e.client.Client, concurrency.WithLease(lease.ID), concurrency.WithContext(life))
	if err != nil {
		return err
	}
	defer session.Orphan()
	e.session.Store(session)
	c.work.Go(func() {
		<-session.Done()
		end(errors.New("the lease in etcd has run out"))
	})

	ballot := concurrency.NewElection(session, e.prefix+"leader")
	if err := ballot.Campaign(life, c.ID()); err != nil {
		return errors.Join(context.Cause(life), err)
	}
	log, err := purgelog.OpenEtcd(life, purgelog.Etcd{
		Client: e.client, Prefix: e.prefix + "purges/", Failed: end,
		Fence: clientv3.Compare(clientv3.CreateRevision(ballot.Key()), "=", ballot.Rev()),
	}, c.cfg.PurgeLogRecords)
	if err != nil {
		return err
	}
	c.lead(log)
	c.gossip.Update(func(m *api.Member) { m.Term = ballot.Rev() })
	c.log.Info("elected leader", "term", ballot.Rev())
	<-life.Done()
	c.stepDown()
	c.gossip.Update(func(m *api.Member) { m.Term = 0 })
	return context.Cause(life)
}

// withdraw gives the lease up, so that a successor need not wait for it to run out.
func (e *election) withdraw(ctx context.Context) {
	if session := e.session.Swap(nil); session != nil {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_, _ = e.client.Revoke(ctx, session.Lease()) // else it runs out
	}
}

// standing reports whether this coordinator is a candidate, or the leader.
func (e *election) standing() bool {
	session := e.session.Load()
	return session != nil && session.Ctx().Err() == nil
}
