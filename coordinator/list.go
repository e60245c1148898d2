package coordinator

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/coordinator/internal/recent"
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

// restoreList never stops a start, since traffic teaches the list again. A file
// that cannot be read is set aside rather than overwritten.
func (c *Coordinator) restoreList() {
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

func (c *Coordinator) saveListOrWarn(time.Time) {
	if err := c.saveList(); err != nil {
		c.log.Warn("the learned pages will not survive a restart", "error", err)
	}
}

func (c *Coordinator) saveList() error {
	c.mu.Lock()
	if c.folder == "" || !c.unsaved {
		c.mu.Unlock()
		return nil
	}
	data := c.placer.Snapshot()
	c.unsaved = false
	c.mu.Unlock()
	if err := replaceFile(filepath.Join(c.folder, listFile), data); err != nil {
		c.mu.Lock()
		c.unsaved = true
		c.mu.Unlock()
		return fmt.Errorf("save the learned pages: %w", err)
	}
	return nil
}

// replaceFile leaves either the old content or the new, whenever it is stopped.
func replaceFile(path string, data []byte) error {
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return os.Rename(f.Name(), path)
}
