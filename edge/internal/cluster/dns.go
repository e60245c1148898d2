package cluster

import (
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/steering"
)

// newSteering has the edge answer for its sites as the leader does, and go on when there is none.
func (n *Node) newSteering(cfg *config.Config) (*steering.Steering, error) {
	return steering.New(cfg, steering.Options{
		World: n.World, Gossip: n.Members.Gossip, Nodes: n.Members.Pool, Folder: cfg.DataDir, Log: n.Log,
		ListenKey: "edge_dns_listen", Listen: cfg.EdgeDNSListen,
		Serves: func(host string) bool {
			_, err := n.NameOf("http://" + host + "/")
			return err == nil
		},
	})
}
