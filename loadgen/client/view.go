package client

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"

	"github.com/covey-cdn/covey/loadgen/internal/body"
	"github.com/covey-cdn/covey/loadgen/internal/kind"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

// Requests that one view has under way at one edge, as in browsers.
const (
	http1Connections = 6
	streams          = 100
)

// outcome is what became of one request.
type outcome struct {
	cacheStatus
	collapsed bool
	size      int64
	// failovers counts the edges that could not be reached before this one.
	failovers int
	unplanned bool
	err       error
}

// view loads a page through the nth target, and returns an outcome for each object.
func (r *run) view(ctx context.Context, page *pageset.Page, n int) []outcome {
	entry := r.fleet.pick(n)
	route := make([]*endpoint, len(page.Objects))
	if r.options.Mode == Direct {
		r.plan(ctx, page, entry, route)
	}
	outcomes := make([]outcome, len(route))
	load := func(i int) {
		edge := route[i]
		if edge == nil {
			edge = entry
		}
		outcomes[i] = r.request(ctx, edge, page, &r.set.Objects[page.Objects[i]], n)
		outcomes[i].unplanned = route[i] == nil && r.options.Mode == Direct
	}

	first := 0
	if r.set.Objects[page.Objects[0]].Name == page.Name {
		load(0)
		first = 1
	}
	queues := map[*endpoint]chan int{}
	for i := first; i < len(route); i++ {
		if queues[route[i]] == nil {
			queues[route[i]] = make(chan int, len(route))
		}
		queues[route[i]] <- i
	}
	parallel := streams
	if r.options.Protocol == HTTP1 {
		parallel = http1Connections
	}
	var loaders sync.WaitGroup
	for _, queue := range queues {
		close(queue)
		for range min(len(queue), parallel) {
			loaders.Go(func() {
				for i := range queue {
					load(i)
				}
			})
		}
	}
	loaders.Wait()
	return outcomes
}

// request moves on to another edge only if it could not connect, as a browser
// or load balancer would. A request that was sent is never repeated.
func (r *run) request(ctx context.Context, edge *endpoint, page *pageset.Page, object *pageset.Object, n int) outcome {
	result := outcome{size: object.Size}
	for {
		var status []string
		status, result.err = fetch(ctx, edge, page, object)
		result.cacheStatus = parseCacheStatus(status)
		result.collapsed = !result.hit && collapsed(status)
		if _, unreachable := errors.AsType[dialError](result.err); !unreachable || ctx.Err() != nil {
			break
		}
		edge.down.Store(true)
		next := r.fleet.pick(n)
		if next.down.Load() {
			break
		}
		edge = next
		result.failovers++
	}
	if result.holder == "" {
		result.holder, result.entry = edge.id(), edge.id()
	} else if result.entry != edge.id() {
		edge.setID(result.entry)
	}
	if result.err != nil {
		result.hit = false
		result.err = fmt.Errorf("%s from %s: %w", object.Name, edge.addr, result.err)
	}
	return result
}

var fetchDestinations = map[string]string{
	kind.Document: "iframe", kind.Script: "script", kind.Style: "style", kind.Image: "image", kind.Font: "font",
}

// fetch returns the response's Cache-Status.
func fetch(ctx context.Context, edge *endpoint, page *pageset.Page, object *pageset.Object) ([]string, error) {
	request, err := edge.newRequest(ctx, http.MethodGet, object.Name, nil)
	if err != nil {
		return nil, err
	}
	destination, mode := "document", "navigate"
	if object.Name != page.Name {
		destination, mode = fetchDestinations[object.Type], "no-cors"
		if destination == "" {
			destination = "empty"
		}
		request.Header["Referer"] = []string{edge.scheme + "://" + page.Name}
	}
	request.Header["Sec-Fetch-Dest"] = []string{destination}
	request.Header["Sec-Fetch-Mode"] = []string{mode}
	response, err := edge.transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	status := response.Header["Cache-Status"]
	if response.StatusCode != http.StatusOK {
		return status, fmt.Errorf("status %d %s", response.StatusCode, http.StatusText(response.StatusCode))
	}
	return status, body.Verify(response.Body, object.ID, object.Size)
}
