package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/covey-cdn/covey/bench/internal/launch"
	"github.com/covey-cdn/covey/internal/lab/visit"
	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/internal/wait"
)

const mib = 1 << 20

// pair is one edge and its coordinator, which is never restarted.
type pair struct {
	setup
	cluster           launch.Cluster
	edge, coordinator launch.Group
	listen            string
	// asked counts the objects that have been asked for, and purges the purges.
	asked, purges int
	// empty is what the two took before the first object.
	empty footprint
}

// footprint is private resident bytes.
type footprint struct{ edge, coordinator int64 }

func million(ctx context.Context, s setup, sizes []int) error {
	origin, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	defer origin.Close()
	go serveSmall(origin)
	p := &pair{setup: s, edge: launch.Group{Log: os.Stderr}, coordinator: launch.Group{Log: os.Stderr}}
	defer p.coordinator.Stop()
	defer p.edge.Stop()
	p.cluster = launch.Cluster{Covey: s.covey, Subnet: launch.NewSubnet(), Coordinator: []string{"--data-dir", filepath.Join(s.dir, "coordinator")}}
	if err := p.coordinator.Cluster(ctx, p.cluster); err != nil {
		return err
	}
	p.listen = p.cluster.Subnet.Addr(0, launch.HTTPPort)
	p.cluster.Edges = [][]string{append(s.edgeFlags("http://"+origin.Addr().String()), "--listen", p.listen)}
	if err := p.edge.Edge(p.cluster, 0); err != nil {
		return err
	}
	if p.empty, err = p.footprint(ctx); err != nil {
		return err
	}
	fmt.Printf("empty: the edge has %.1f MiB resident, the coordinator %.1f\n", float64(p.empty.edge)/mib, float64(p.empty.coordinator)/mib)
	for _, size := range sizes {
		if err := p.measure(ctx, size); err != nil {
			return err
		}
	}
	return nil
}

func (p *pair) measure(ctx context.Context, size int) error {
	if err := p.fill(ctx, size); err != nil {
		return err
	}
	if err := p.restart(ctx); err != nil {
		return err
	}
	if err := p.weigh(ctx); err != nil {
		return err
	}
	const checked = 5000
	hits, err := series{1, p.asked / checked, checked}.get(ctx, p.listen)
	if err != nil {
		return err
	}
	fmt.Printf("  hits after the restart: %.2f%% of %d\n", 100*float64(hits)/checked, checked)
	p.purges++
	batch := p.asked/batchSize/2 + p.purges
	return errors.Join(
		p.purge(ctx, fmt.Sprint("batch-", batch), series{batch * batchSize, 1, batchSize}),
		p.purge(ctx, fmt.Sprint("shelf-", p.purges), series{p.purges, shelves, (p.asked - p.purges + shelves - 1) / shelves}),
	)
}

// fill asks for new objects until the disk has so many. An edge may skip writes when they come too fast.
func (p *pair) fill(ctx context.Context, size int) error {
	const attempts = 5
	began, before := time.Now(), p.asked
	held, err := p.metric(ctx, "covey_disk_entries")
	for attempt := 0; held < size && attempt < attempts && err == nil; attempt++ {
		if _, err := (series{p.asked, 1, size - held}).get(ctx, p.listen); err != nil {
			return err
		}
		p.asked += size - held
		for last := -1; held != last && err == nil; {
			if last, err = held, wait.For(ctx, time.Second); err == nil {
				held, err = p.metric(ctx, "covey_disk_entries")
			}
		}
	}
	if err != nil {
		return err
	}
	peak := float64(p.edge.Family().Peak())
	fmt.Printf("%d objects on disk, of %d asked for (%d in %.0f s)\n", held, p.asked, p.asked-before, time.Since(began).Seconds())
	fmt.Printf("  peak resident memory while filling: %.0f MiB, %.2f times the limit\n", peak/mib, peak/float64(p.memory))
	if held < size*99/100 {
		return fmt.Errorf("the disk does not take %d objects; raise -memory or -disk", size)
	}
	return nil
}

// restart kills the edge, and times its return. Each probe is the first request for its object, so a hit is from disk.
func (p *pair) restart(ctx context.Context) error {
	const pause, stride = 2 * time.Millisecond, 7919
	p.edge.Stop()
	p.edge.Processes = nil
	began := time.Now()
	if err := p.edge.Edge(p.cluster, 0); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	var answered time.Duration
	for probe := 0; probe < p.asked; {
		hits, err := series{(p.asked/2 + probe*stride) % p.asked, 1, 1}.get(ctx, p.listen)
		took := time.Since(began)
		if err == nil {
			if probe++; probe == 1 {
				answered = took
			}
		} else if !errors.Is(err, syscall.ECONNREFUSED) {
			return fmt.Errorf("after the restart: %w", err)
		}
		if hits > 0 {
			fmt.Printf("  after kill -9: the first answer in %.2f s, the first disk hit in %.2f s (%.2f s a million)\n",
				answered.Seconds(), took.Seconds(), took.Seconds()*1e6/float64(p.asked))
			return nil
		}
		if wait.For(ctx, pause) != nil {
			break
		}
	}
	return errors.New("no disk hit after the restart")
}

// footprint waits for the edge to link, and for what it then tells the coordinator.
func (p *pair) footprint(ctx context.Context) (footprint, error) {
	if err := p.edge.Linked(ctx, p.cluster, 1); err != nil {
		return footprint{}, err
	}
	_, err := p.quiet(ctx)
	return footprint{p.edge.Family().Private(), p.coordinator.Family().Private()}, err
}

// weigh follows a restart, so memory holds next to no bodies.
func (p *pair) weigh(ctx context.Context) error {
	now, err := p.footprint(ctx)
	if err != nil {
		return err
	}
	held, err := p.metric(ctx, "covey_disk_entries")
	if err == nil {
		fmt.Printf("  resident bytes for each of %d objects: %.1f at the edge, %.1f at the coordinator\n", held,
			float64(now.edge-p.empty.edge)/float64(held), float64(now.coordinator-p.empty.coordinator)/float64(held))
	}
	return err
}

// quiet waits for two seconds in which both processes do next to nothing, and reports whether those came.
func (p *pair) quiet(ctx context.Context) (bool, error) {
	const span, attempts, idleCPU, idleRead = 2 * time.Second, 15, 60 * time.Millisecond, 64 << 10
	both := append(p.edge.Family(), p.coordinator.Family()...)
	for range attempts {
		cpu, read := both.CPU(), both.IO().Read
		if err := wait.For(ctx, span); err != nil {
			return false, err
		}
		if both.CPU()-cpu <= idleCPU && both.IO().Read-read <= idleRead {
			return true, nil
		}
	}
	return false, nil
}

// purge counts what the edge reads for a tag, in the background too, and checks that its objects are gone.
func (p *pair) purge(ctx context.Context, tag string, tagged series) error {
	const labels = "covey_disk_labels_read_total"
	operator, err := admin.NewClient(p.cluster.Admin(launch.CoordinatorNode), "")
	if err != nil {
		return err
	}
	held, err := p.metric(ctx, "covey_disk_entries")
	if err != nil {
		return err
	}
	labelsBefore, _ := p.metric(ctx, labels) // An error shows below.
	edge := p.edge.Family()
	readBefore, began := edge.IO().Read, time.Now()
	if result, err := operator.Purge(ctx, admin.Purge{Tags: []string{tag}}); err != nil || len(result.Acknowledged) == 0 {
		return errors.Join(fmt.Errorf("the purge of %s was not acknowledged", tag), err)
	}
	fmt.Printf("  purge of %s, %d objects: acknowledged in %.0f ms, ", tag, tagged.count, 1e3*time.Since(began).Seconds())
	done, err := p.quiet(ctx)
	if err != nil {
		return err
	}
	fmt.Printf("%.2f MiB read, ", float64(edge.IO().Read-readBefore)/mib)
	if !done {
		fmt.Print("still at work, ")
	}
	if read, err := p.metric(ctx, labels); err != nil {
		fmt.Println(err)
	} else {
		read -= labelsBefore
		fmt.Printf("%d labels read (%.3f%% of those that do not match)\n", read, 100*float64(read)/float64(held-tagged.count))
	}
	hits, err := tagged.get(ctx, p.listen)
	if hits > 0 {
		return fmt.Errorf("%d objects outlived the purge of %s", hits, tag)
	}
	return err
}

// metric reads one of the edge's metrics that has no labels.
func (p *pair) metric(ctx context.Context, name string) (int, error) {
	var text strings.Builder
	request := visit.Request{Method: http.MethodGet, URL: "http://" + p.cluster.Admin(0) + "/metrics"}
	if _, _, err := request.Do(ctx, http.DefaultTransport, &text); err != nil {
		return 0, err
	}
	var value float64
	_, rest, _ := strings.Cut(text.String(), "\n"+name+" ")
	if _, err := fmt.Sscan(rest, &value); err != nil {
		return 0, fmt.Errorf("this build has no %s", name)
	}
	return int(value), nil
}
