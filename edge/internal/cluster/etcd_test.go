//go:build etcd

package cluster

import (
	"fmt"
	"net"
	"os/exec"
	"slices"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/coordinator"
	"github.com/covey-cdn/covey/internal/config"
)

// An etcdCluster has a real etcd, several coordinators and two edges.
type etcdCluster struct {
	*testCluster
	etcd         *exec.Cmd
	coordinators []*coordinator.Coordinator
}

func freeURL(t *testing.T) string {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	return "http://" + ln.Addr().String()
}

func startEtcd(t *testing.T, clients, peers, members string, more ...string) *exec.Cmd {
	etcd := exec.CommandContext(t.Context(), "etcd", append(more, "--data-dir", t.TempDir(),
		"--listen-client-urls", clients, "--advertise-client-urls", clients,
		"--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers, "--initial-cluster", members)...)
	if err := etcd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = etcd.Wait() })
	return etcd
}

func newEtcdCluster(t *testing.T, coordinators int, tweaks ...func(*config.Config)) *etcdCluster {
	var etcd *exec.Cmd
	c := withCoordinators(newCluster(t, 0, append(tweaks, func(cfg *config.Config) {
		clients, peers := freeURL(t), freeURL(t)
		etcd, cfg.Etcd = startEtcd(t, clients, peers, "default="+peers), []string{clients}
	})...), coordinators)
	c.etcd = etcd
	return c
}

func withCoordinators(base *testCluster, coordinators int) *etcdCluster {
	c := &etcdCluster{testCluster: base}
	c.coordinators = append(c.coordinators, c.coordinator)
	for i := 1; i < coordinators; i++ {
		c.coordinators = append(c.coordinators, c.newCoordinator(fmt.Sprint("c", i)))
		c.eventually("the standby stands", c.coordinators[i].Ready)
	}
	c.add()
	c.add()
	c.awaitLeader(nil, 2)
	return c
}

// awaitLeader waits for the edges to link to any coordinator but the deposed one.
func (c *etcdCluster) awaitLeader(deposed *coordinator.Coordinator, edges int) {
	c.t.Helper()
	c.eventually("a coordinator leads", func() bool {
		i := slices.IndexFunc(c.coordinators, func(k *coordinator.Coordinator) bool { return k != deposed && k.WantedEdges() > 0 })
		if i >= 0 {
			c.coordinator = c.coordinators[i]
		}
		return i >= 0
	})
	c.await(edges)
}

func purgeOf(url string) *api.PurgeRequest {
	return &api.PurgeRequest{Purges: []*api.Purge{{Kind: byURL, Value: []byte(url)}}}
}

func TestFailoverLosesNoAcknowledgedPurge(t *testing.T) {
	c := newEtcdCluster(t, 3)
	name := func(i int) string { return fmt.Sprint("a.test/", i) }
	const objects = 300
	for i := range objects {
		c.fillAll(name(i))
	}
	c.fillAll("a.test/kept")
	entry, down := c.edges[0], c.edges[1]
	down.Close()

	served, next := map[string]bool{"a.test/kept": true}, 0
	for _, stop := range []struct {
		how string
		do  func(*coordinator.Coordinator) error
	}{
		{"a crash", (*coordinator.Coordinator).Close},
		{"a shutdown", func(k *coordinator.Coordinator) error { return k.Drain(c.ctx) }},
	} {
		// The leader is stopped with purges under way.
		leader, midway, stopped := c.coordinator, make(chan struct{}), make(chan time.Time)
		go func() {
			<-midway
			at := time.Now()
			_ = stop.do(leader)
			stopped <- at
		}()
		for i := 0; i < objects/2 && leader.Ready(); i++ {
			if i == 20 {
				close(midway)
			}
			if _, err := entry.Purge(c.ctx, purgeOf(name(next))); err == nil {
				served[name(next)] = false
			} else if i < 20 {
				t.Fatal(err)
			}
			next++
		}
		at := <-stopped
		c.awaitLeader(leader, 1)
		t.Logf("failover after %s took %v", stop.how, time.Since(at).Round(10*time.Millisecond))
	}
	back := c.start("e2", down.Store)
	c.await(2)
	c.expect(entry, served)
	c.expect(back, served)
}

func TestDeposedLeaderCannotRecordAPurge(t *testing.T) {
	c := newEtcdCluster(t, 2)
	deposed := c.coordinator
	c.fillAll("a.test/kept")
	first := c.purge(byURL, "a.test/1").Sequence

	// Without its key but with its lease, the leader has no way to know.
	client, err := clientv3.New(clientv3.Config{Endpoints: c.cfg.Etcd, Logger: zap.NewNop()})
	c.check(err)
	defer client.Close()
	keys, err := client.Get(c.ctx, "/covey/"+c.cfg.ClusterName+"/leader/", clientv3.WithFirstCreate()...)
	c.check(err)
	_, err = client.Delete(c.ctx, string(keys.Kvs[0].Key))
	c.check(err)
	if out, err := deposed.Purge(c.ctx, purgeOf("a.test/kept")); err == nil {
		t.Errorf("the deposed leader recorded %v", out)
	}

	c.awaitLeader(deposed, 2)
	c.eventually("the deposed leader passes purges on", func() bool {
		out, err := deposed.Purge(c.ctx, purgeOf("a.test/2"))
		if err == nil && (out.Sequence != first+1 || len(out.Acknowledged) != 2 || !out.Durable) {
			t.Errorf("after record %d came %v", first, out)
		}
		return err == nil
	})
	c.expect(c.edges[0], map[string]bool{"a.test/kept": true})
}

func TestClusterOutlivesAnOutageOfEtcd(t *testing.T) {
	c := newEtcdCluster(t, 2, func(cfg *config.Config) { cfg.PurgeLogRecords = 2 })
	c.fillAll("a.test/kept")
	for range 5 {
		c.purge(byURL, "a.test/1")
	}
	c.check(c.etcd.Process.Signal(syscall.SIGSTOP))
	if out, err := c.edges[0].Purge(c.ctx, purgeOf("a.test/2")); err == nil {
		t.Errorf("a purge was acknowledged without etcd: %v", out)
	}
	c.eventually("no coordinator is ready", func() bool { return !slices.ContainsFunc(c.coordinators, (*coordinator.Coordinator).Ready) })
	c.check(c.etcd.Process.Signal(syscall.SIGCONT))
	c.eventually("purges work again", func() bool {
		out, err := c.edges[0].Purge(c.ctx, purgeOf("a.test/3"))
		return err == nil && out.Sequence > 5 && len(out.Acknowledged) == 2
	})
	c.expect(c.edges[0], map[string]bool{"a.test/kept": true})
}

func TestStandbysAnswerDNSWhileNobodyLeads(t *testing.T) {
	c := newEtcdCluster(t, 2, func(cfg *config.Config) {
		cfg.DNSListen, cfg.PublicAddress = "127.0.0.1:0", "192.0.2.1:443"
		cfg.AddSite([]string{"a.test"})
	})
	answering := func() {
		for _, k := range c.coordinators {
			c.eventually("a coordinator answers", func() bool { return slices.Equal(resolve(t, k.DNSAddr(), "a.test"), []string{"192.0.2.1"}) })
		}
	}
	answering()
	c.check(c.etcd.Process.Kill())
	c.eventually("the leader steps down", func() bool { return c.coordinator.WantedEdges() == 0 })
	answering()
}
