package coordinator

import "github.com/covey-cdn/covey/internal/survey"

// Edges is the way to every edge of every region.
func (c *Coordinator) Edges() survey.Edges {
	return survey.Edges{World: c.world, Nodes: c.nodes, Members: c.members}
}
