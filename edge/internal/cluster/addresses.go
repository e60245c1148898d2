package cluster

// PeerAddr is where other edges reach this one's peer port.
func (n *Node) PeerAddr() string { return n.gossip.Self().PeerAddress }

// PeerAddrs lists the peer ports of all edges, this one included, in the order of their IDs.
func (n *Node) PeerAddrs() (addrs []string) {
	for _, e := range n.view.Load().edges {
		addrs = append(addrs, e.PeerAddress)
	}
	return addrs
}
