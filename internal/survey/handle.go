package survey

// A Handle lets other packages reach a node's Edges. Edges and coordinators embed it under an unexported name, because
// their packages are public, and a method of theirs would promise these internal types to everyone.
type Handle struct{ get func() Edges }

// NewHandle takes a function that must work once the node has started.
func NewHandle(get func() Edges) Handle { return Handle{get} }

func (h Handle) edges() Edges { return h.get() }

// From returns the Edges of a node that embeds a Handle.
func From(node interface{ edges() Edges }) Edges { return node.edges() }
