package steering

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/atomicfile"
	"github.com/covey-cdn/covey/internal/wait"
)

// drainFile holds a number in decimal. The version is in its name.
const drainFile = "drain.1"

// A drainRecord is a node's copy of how often its region has been drained or put back. Each node saves and gossips
// the highest count that it has heard, so a drain lasts while any of them runs or has its data folder.
type drainRecord struct {
	o *Options
	// timeout is how long a change waits for each node of the region. Gossip tells one that misses it.
	timeout time.Duration

	mu    sync.Mutex
	saved uint32
}

func (d *drainRecord) restore() error {
	if d.o.Folder == "" {
		return nil
	}
	path := filepath.Join(d.o.Folder, drainFile)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("cannot tell whether the region is drained: %w", err)
	}
	changes, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 31)
	if err != nil {
		return fmt.Errorf("%s is damaged; delete it, and see in `covey status` whether the region is drained", path)
	}
	d.saved = uint32(changes)
	d.keep(d.saved)
	return nil
}

func (d *drainRecord) follow(life context.Context) {
	for {
		members, changed := d.o.Gossip.Members()
		if d.keep(members.DrainChanges()); wait.On(life, changed) != nil {
			return
		}
	}
}

// keep takes a count, unless the node has a higher one. It reports whether that would outlast a restart.
func (d *drainRecord) keep(changes uint32) (saved bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if changes > d.o.Gossip.Self().DrainChanges {
		d.o.Gossip.Update(func(m *api.Member) { m.DrainChanges = changes })
		if changes%2 == 1 {
			d.o.Log.Warn("this region is drained, so DNS names the others")
		} else {
			d.o.Log.Info("this region is not drained")
		}
	}
	if d.o.Folder == "" || changes <= d.saved {
		return d.o.Folder != ""
	}
	err := os.MkdirAll(d.o.Folder, 0o700)
	if err == nil {
		err = atomicfile.Write(filepath.Join(d.o.Folder, drainFile), fmt.Appendln(nil, changes))
	}
	if err != nil {
		d.o.Log.Warn("cannot save whether the region is drained", "error", err)
		return false
	}
	d.saved = changes
	return true
}

// change drains the node's own region or puts it back, and tells all its nodes.
func (d *drainRecord) change(ctx context.Context, drained bool) *api.DrainResponse {
	members := d.o.members()
	in := &api.KeepDrainRequest{DrainChanges: members.DrainChanges()}
	if members.Drained() != drained {
		in.DrainChanges++
	}
	d.keep(in.DrainChanges)
	ctx, cancel := context.WithTimeout(ctx, d.timeout)
	defer cancel()
	savedBy := make([]string, len(members))
	wait.Each(members, func(i int, m *api.Member) {
		if out, _ := api.NewSteeringServiceClient(d.o.Nodes.Conn(m.GrpcAddress)).KeepDrain(ctx, in); out.GetSaved() {
			savedBy[i] = m.Id
		}
	})
	return &api.DrainResponse{SavedBy: slices.DeleteFunc(savedBy, func(id string) bool { return id == "" })}
}

// Drain takes any region out of DNS, or puts it back. That region must be reachable, but needs no coordinator.
func (s *Steering) Drain(ctx context.Context, in *api.DrainRequest) (*api.DrainResponse, error) {
	w := s.o.World
	if w == nil {
		return nil, status.Error(codes.InvalidArgument, "this node has no regions; to drain one edge, stop it with SIGTERM")
	}
	if in.Region == w.Name() {
		return s.drain.change(ctx, in.Drained), nil
	}
	link := w.Link(in.Region)
	if link == nil {
		var names []string
		for _, r := range w.Regions() {
			names = append(names, r.Name)
		}
		return nil, status.Errorf(codes.InvalidArgument, "%q is not one of the regions: %s", in.Region, strings.Join(names, ", "))
	}
	out, err := api.NewSteeringServiceClient(link).Drain(ctx, in)
	if err != nil {
		return nil, status.Errorf(codes.Unavailable, "region %s did not answer; ask one of its own nodes: %s", in.Region, status.Convert(err).Message())
	}
	return out, nil
}

func (v service) Drain(ctx context.Context, in *api.DrainRequest) (*api.DrainResponse, error) {
	return v.s.drain.change(ctx, in.Drained), nil // The region port has refused a call that was meant for another.
}

func (v service) KeepDrain(_ context.Context, in *api.KeepDrainRequest) (*api.KeepDrainResponse, error) {
	return &api.KeepDrainResponse{Saved: v.s.drain.keep(in.DrainChanges)}, nil
}
