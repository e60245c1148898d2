//go:build etcd

package cluster

import (
	"testing"

	"github.com/covey-cdn/covey/api"
)

func TestNewLeaderGoesOnWithOtherRegions(t *testing.T) {
	us, eu, in := newRegions(t)
	c := newEtcdCluster(t, 2, in("us"))
	us.testCluster, eu.testCluster = c.testCluster, newCluster(notParallel{t}, 2, in("eu"))
	linkRegions(us, eu)
	eu.purge(byURL, "a.test/kept")
	us.purge(byURL, "a.test/kept")
	for _, name := range []string{"a.test/kept", "a.test/from-us", "a.test/from-eu"} {
		us.fillAll(name)
		eu.fillAll(name)
	}

	us.way.Cut()
	eu.way.Cut()
	us.purge(byURL, "a.test/from-us")
	leader := c.coordinator
	leader.Close()
	eu.purge(byURL, "a.test/from-eu")
	c.awaitLeader(leader, 2)
	us.way.Heal()
	eu.way.Heal()
	linkRegions(us, eu)
	for _, r := range []*testRegion{us, eu} {
		for _, reported := range r.purge(byURL, "a.test/last").Regions {
			if reported.State != api.RegionPurgeState_REGION_PURGE_STATE_ACKNOWLEDGED {
				t.Errorf("reply = %v", reported)
			}
		}
	}
	for _, e := range append(us.edges, eu.edges...) {
		if !e.serves("a.test/kept") || e.serves("a.test/from-us") || e.serves("a.test/from-eu") {
			t.Errorf("%s in %s missed a purge, or had one twice", e.ID(), e.World.Name())
		}
	}
}
