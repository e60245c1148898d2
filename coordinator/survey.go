package coordinator

import "github.com/covey-cdn/covey/internal/survey"

type surveyHandle = survey.Handle

// allEdges is the way to every edge of every region.
func (c *Coordinator) allEdges() survey.Edges {
	return survey.Edges{World: c.world, Nodes: c.nodes, Members: c.members}
}
