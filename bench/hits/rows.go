package main

import (
	"fmt"
	"slices"
)

// protocol is a way to connect, with the client's concurrency.
type protocol struct {
	name                 string
	connections, streams int
}

var (
	h1   = protocol{"h1", 64, 1} // the only one in cleartext
	h2   = protocol{"h2", 16, 10}
	h2x1 = protocol{"h2x1", 64, 1}
	h3   = protocol{"h3", 16, 10}
)

// workload is what is asked for, and where the server finds it.
type workload string

const (
	hot     workload = "hot"     // one object
	browser workload = "browser" // one object, asked for with a browser's header fields
	routed  workload = "routes"  // one object, with and without ten routes
	set     workload = "set"     // setSize objects, all in memory
	one     workload = "one"     // one object through the same clients as set, for comparison
	disk    workload = "disk"    // setSize objects, few of which fit in memory
	peer    workload = "peer"    // one object that another edge holds
	miss    workload = "miss"    // a new object each time
	held    workload = "held"    // heldConnections, each with a request a second

	esi        workload = "esi"         // one page of five cached fragments
	esiBrowser workload = "esi-browser" // the same, as a browser's navigation
)

const (
	setSize         = 100_000
	missCount       = 16_000
	heldConnections = 10_000
)

// row is one line of the comparison.
type row struct {
	protocol
	size int
	workload
	servers []string
}

func (r row) String() string {
	size := fmt.Sprintf("%dKiB", r.size>>10)
	if r.size >= 1<<20 {
		size = fmt.Sprintf("%dMiB", r.size>>20)
	}
	return fmt.Sprintf("%s/%s/%s", r.name, size, r.workload)
}

// reference is the server that the others in the row are compared with.
func (r row) reference() string {
	switch {
	case r.workload == peer:
		return coveyStock
	case r.workload == routed:
		return covey
	case r.assembles():
		return varnish
	case r.protocol == h3:
		return bareQUIC
	}
	return nginx
}

func allRows() (rows []row) {
	// Debian's Varnish has no TLS, and none of the three has HTTP/3.
	caches := map[protocol][]string{
		h1:   {covey, nginx, varnish, trafficServer},
		h2:   {covey, nginx, trafficServer},
		h2x1: {covey, nginx, trafficServer},
		h3:   {covey},
	}
	ceilings := map[protocol][]string{h1: {bareHTTP}, h2: {coveyStock, bareHTTP}, h3: {bareQUIC}}
	for _, p := range []protocol{h1, h2, h2x1, h3} {
		for _, size := range []int{1 << 10, 16 << 10, 1 << 20} {
			rows = append(rows, row{p, size, hot, slices.Concat(caches[p], ceilings[p])})
		}
	}
	for _, p := range []protocol{h1, h2} {
		for _, w := range []workload{browser, one, set, disk, miss} {
			rows = append(rows, row{p, 1 << 10, w, caches[p]})
		}
		rows = append(rows, row{p, 1 << 10, routed, []string{covey, coveyRoutes}})
	}
	for _, size := range []int{1 << 10, 16 << 10, 1 << 20} {
		// The stock server answers from its own store here: that is the yardstick.
		rows = append(rows, row{h2, size, peer, []string{covey, coveyStock}})
	}
	for _, p := range []protocol{h1, h2x1} {
		rows = append(rows, row{p, 1 << 10, held, []string{covey, nginx}})
	}
	return append(rows, row{h1, esiSize, esi, []string{covey, varnish}}, row{h1, esiSize, esiBrowser, []string{covey, varnish}})
}
