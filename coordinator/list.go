package coordinator

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/coordinator/internal/recent"
	"github.com/covey-cdn/covey/internal/atomicfile"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

const (
	listFile     = "pages.list"
	saveInterval = time.Minute
)

// AddPage puts a page and the URLs of its objects in the co-occurrence list.
func (c *Coordinator) AddPage(url string, objects []string) {
	name := placement.Name(url)
	ids := make([]uint64, len(objects))
	for i, object := range objects {
		ids[i] = placement.ID(placement.Name(object))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.placer.Link(placement.ID(name), ids...)
	if !c.cfg.Learn {
		c.given[placement.ID(name)] = ids
	}
	c.pageNames.Put(placement.ID(name), name)
	c.unsaved = true
}

func (c *Coordinator) learn(views []*api.View, links []uint64) {
	for i := 0; c.cfg.Learn && i < len(links); i += 2 {
		c.placer.Link(links[i], links[i+1])
		c.outlines.Served(links[i+1])
	}
	for _, v := range views {
		c.placer.View(v.Page, int(v.Count))
		c.pageNames.Put(v.Page, v.Name)
		c.viewed(v)
		c.spread.observe(c.placer, v)
	}
	c.unsaved = c.unsaved || len(views)+len(links) > 0
}

// newPageNames keeps the names of the pages viewed lately, for operators:
// placement itself goes by IDs.
func newPageNames() *recent.Map[string] {
	const size, entrySize = 8 << 20, 48
	return recent.New(size, func(name string) int { return len(name) + entrySize })
}

// A listKeeper carries the learned pages across a restart, and from the leader to a standby.
type listKeeper struct{ c *Coordinator }

// restore never stops a start, since traffic teaches the list again. A file
// that cannot be read is set aside rather than overwritten.
func (k listKeeper) restore() {
	c := k.c
	if c.folder == "" {
		return
	}
	path := filepath.Join(c.folder, listFile)
	data, err := os.ReadFile(path)
	if err == nil {
		err = c.placer.Restore(data)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		aside := path + ".unreadable"
		c.log.Warn("starting without the learned pages", "file", aside, "error", errors.Join(err, os.Rename(path, aside)))
	}
}

func (k listKeeper) saveOrWarn(time.Time) {
	if err := k.save(); err != nil {
		k.c.log.Warn("the learned pages will not survive a restart", "error", err)
	}
}

func (k listKeeper) save() error {
	c := k.c
	c.mu.Lock()
	if c.folder == "" || !c.unsaved {
		c.mu.Unlock()
		return nil
	}
	data := c.placer.Snapshot()
	c.unsaved = false
	c.mu.Unlock()
	if err := atomicfile.Write(filepath.Join(c.folder, listFile), data); err != nil {
		c.mu.Lock()
		c.unsaved = true
		c.mu.Unlock()
		return fmt.Errorf("save the learned pages: %w", err)
	}
	return nil
}

// follow copies the leader's list while this coordinator stands by: soon after its start, then each minute.
func (k listKeeper) follow() {
	c := k.c
	for pause := time.Second; wait.For(c.life, pause) == nil; pause = min(2*pause, saveInterval) {
		members, _ := c.gossip.Members()
		if known := members.Coordinators(); len(known) > 0 && known[0].Term > 0 && known[0].Id != c.ID() {
			if err := k.copyFrom(known[0]); err != nil && c.life.Err() == nil {
				c.log.Warn("cannot copy the learned pages from the leader", "leader", known[0].Id, "error", err)
			}
		}
	}
}

func (k listKeeper) copyFrom(leader *api.Member) error {
	c := k.c
	ctx, cancel := context.WithTimeout(c.life, saveInterval)
	defer cancel()
	stream, err := api.NewCoordinatorServiceClient(c.nodes.Conn(leader.GrpcAddress)).CopyList(ctx, new(api.CopyListRequest))
	var data []byte
	for err == nil {
		var part *api.CopyListResponse
		part, err = stream.Recv()
		if data = append(data, part.GetData()...); len(data) > int(c.cfg.CoordinatorMemory/4) {
			return errors.New("they are too many for coordinator_memory")
		}
	}
	if !errors.Is(err, io.EOF) {
		return err
	}
	placer, _ := placement.New(c.cfg.Placement, placementOptions(&c.cfg)) // Start has accepted the same.
	if err := placer.Restore(data); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	// A leader that has learned nothing yet must not wipe out what is known here.
	if c.term == nil && placer.Stats().Pages > 0 {
		c.placer, c.unsaved = placer, true
	}
	return nil
}

func (e edgeService) CopyList(_ *api.CopyListRequest, stream api.CoordinatorService_CopyListServer) error {
	if !e.c.lockIfLeading() {
		return errNotLeading
	}
	data := e.c.placer.Snapshot()
	e.c.mu.Unlock()
	const partSize = 1 << 19
	for part := range slices.Chunk(data, partSize) {
		if err := stream.Send(&api.CopyListResponse{Data: part}); err != nil {
			return err
		}
	}
	return nil
}
