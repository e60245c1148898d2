package cluster

import "github.com/covey-cdn/covey/internal/survey"

// Edges is the way to every edge of every region.
func (n *Node) Edges() survey.Edges {
	return survey.Edges{World: n.World, Nodes: n.Members.Pool, Members: n.Members.Nodes}
}
