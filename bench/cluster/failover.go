package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/covey-cdn/covey/internal/wait"
)

// failOver keeps one edge cut off from before a purge until after the leader's
// death, so that it can learn of the purge only from the next leader.
func failOver(ctx context.Context, s *study) error {
	c, err := s.newCluster(ctx, "COORDINATOR_DATA=")
	if err != nil {
		return err
	}
	defer c.remove()
	c.wantedCoordinators = 3
	if err := c.startEtcd(ctx); err != nil {
		return err
	}
	if err := c.start(ctx, 4); err != nil {
		return err
	}
	if _, err := c.startTraffic(ctx); err != nil {
		return err
	}
	defer c.reportTraffic("Load")

	near, far := c.edges[:3], c.edges[3:]
	if _, err := c.phase(ctx, "one edge cut off", c.minutes(0.25), func() error {
		return cutOff(ctx, far, slices.Concat(c.coordinators, near))
	}); err != nil {
		return err
	}
	purged := time.Now()
	sequence, err := c.purgeHotPages(ctx, near[0])
	if err != nil {
		return err
	}
	if _, err := c.phase(ctx, "leader killed", c.minutes(0.5), func() error { return c.killLeader(ctx, len(near), sequence) }); err != nil {
		return err
	}
	return c.healAndCheckPurge(ctx, far, purged)
}

func (c *cluster) killLeader(ctx context.Context, reachableEdges int, sequence uint64) error {
	leader, err := c.leader(ctx)
	if err != nil {
		return err
	}
	began := time.Now()
	if err := c.coordinators[leader].do(ctx, "kill"); err != nil {
		return err
	}
	c.coordinators = slices.Delete(c.coordinators, leader, leader+1)
	return wait.Retry(ctx, patience, func() error {
		status, err := c.statusWith(ctx, reachableEdges)
		if err == nil {
			c.checkWithin("a new leader has every reachable edge ready", time.Since(began), 10*time.Second)
			c.check("its purge log ends at", fmt.Sprint(status.PurgeSequence), fmt.Sprint(sequence), status.PurgeSequence == sequence)
		}
		return err
	})
}

func (c *cluster) leader(ctx context.Context) (int, error) {
	for i, coordinator := range c.coordinators {
		series, err := c.metrics(ctx, coordinator)
		if err != nil || series["covey_coordinator_leader"] == 1 {
			return i, err
		}
	}
	return 0, errors.New("no coordinator leads")
}

// startEtcd runs the host's etcd on the host's side of the project's network.
func (c *cluster) startEtcd(ctx context.Context) error {
	if _, err := c.run(ctx, "up", "--detach", "--no-build", "origin"); err != nil {
		return err
	}
	gateway, err := docker(ctx, "network", "inspect", "--format", "{{(index .IPAM.Config 0).Gateway}}", c.project+"_default")
	if err != nil {
		return err
	}
	clients, peers := "http://"+net.JoinHostPort(gateway, "23790"), "http://"+net.JoinHostPort(gateway, "23800")
	etcd := exec.CommandContext(ctx, "etcd", "--data-dir", filepath.Join(c.scratch, "etcd"),
		"--listen-client-urls", clients, "--advertise-client-urls", clients,
		"--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers, "--initial-cluster", "default="+peers)
	if err := etcd.Start(); err != nil {
		return err
	}
	c.cleanups = append(c.cleanups, func() { _ = etcd.Process.Kill(); _ = etcd.Wait() })
	c.env = append(c.env, "COVEY_ETCD="+clients)
	return nil
}
