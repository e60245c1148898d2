package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/internal/run/admin"
)

const (
	// mutable objects change, and are purged; those numbered after them never do.
	mutable = 256
	settled = 5 * time.Second
	// sample is how many objects of each age are checked after a kill.
	sample = 300
	// longRounds last until their first objects have settled.
	longRounds = 5
)

// objectBody is an object's version, then from 100 bytes to 200 KiB that follow from it.
func objectBody(object int, version int64) []byte {
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], uint64(version))
	binary.BigEndian.PutUint64(seed[8:], uint64(object))
	body := make([]byte, 100<<(object%12))
	_, _ = rand.NewChaCha8(seed).Read(body) // it never fails
	copy(body, seed[:8])
	return body
}

type cached struct {
	object int
	at     time.Time
}

// crasher tallies what clients were told, to hold covey to it after each kill.
type crasher struct {
	*bench
	version, acknowledged [mutable]atomic.Int64
	last                  atomic.Int64
	wrong, stale, purges  atomic.Int64

	mu     sync.Mutex
	cached []cached // oldest first
}

func (c *crasher) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	object, _ := strconv.Atoi(r.URL.Path[1:])
	var version int64
	if object < mutable {
		version = c.version[object].Load()
	}
	w.Header().Set("Cache-Control", "max-age=86400")
	w.Header().Set("Cache-Tag", r.URL.Path)
	w.Header().Set("Content-Type", "application/octet-stream")
	_, _ = w.Write(objectBody(object, version)) // the client checks it
}

func (c *crasher) get(ctx context.Context, object int) (hit bool, err error) {
	var floor int64
	if object < mutable {
		floor = c.acknowledged[object].Load()
	}
	body, hit, err := c.do(ctx, http.MethodGet, fmt.Sprint("/", object))
	switch {
	case err != nil:
	case len(body) < 8 || !bytes.Equal(body, objectBody(object, int64(binary.BigEndian.Uint64(body)))):
		c.wrong.Add(1)
	case int64(binary.BigEndian.Uint64(body)) < floor:
		c.stale.Add(1)
	}
	return hit, err
}

// anyMutable favours a few objects. The others keep a version for long enough to be written again by reclaiming.
func anyMutable() int { return rand.IntN(mutable >> rand.IntN(6)) }

// fill asks for new objects until covey dies. It asks again for recent and mutable ones, since a full disk
// takes only what is in demand.
func (c *crasher) fill(ctx context.Context) {
	for {
		const recent = 200
		last := int(c.last.Add(1))
		object := mutable + last
		for _, o := range []int{object, object - rand.IntN(min(last, recent)), rand.IntN(mutable)} {
			if _, err := c.get(ctx, o); err != nil {
				return
			}
		}
		c.mu.Lock()
		c.cached = append(c.cached, cached{object, time.Now()})
		c.mu.Unlock()
		time.Sleep(2 * time.Millisecond) // keeps fifty rounds within the default disk
	}
}

// change writes and purges objects until covey dies.
func (c *crasher) change(ctx context.Context, operator *admin.Client) {
	for {
		object := anyMutable()
		path := fmt.Sprint("/", object)
		_, err := c.get(ctx, object)
		if err != nil {
			return
		}
		version := c.version[object].Add(1)
		if kind := rand.IntN(3); kind == 0 {
			_, _, err = c.do(ctx, http.MethodPut, path)
		} else {
			purge := admin.Purge{Tags: []string{path}, Soft: rand.IntN(4) == 0}
			if kind == 1 {
				purge.Tags, purge.URLs = nil, []string{"http://" + site + path}
			}
			var result admin.PurgeResult
			if result, err = operator.Purge(ctx, purge); err == nil && len(result.Acknowledged) == 0 {
				continue
			}
		}
		if err != nil {
			return
		}
		c.acknowledged[object].Store(version)
		c.purges.Add(1)
	}
}

type warmth struct {
	hits, asked int
	worst       float64
}

// check asks for a sample of objects.
func (c *crasher) check(ctx context.Context, objects []cached, w *warmth) error {
	hits, picks := 0, rand.Perm(len(objects))[:min(sample, len(objects))]
	for _, i := range picks {
		hit, err := c.get(ctx, objects[i].object)
		if err != nil {
			return err
		}
		if hit {
			hits++
		}
	}
	if len(picks) > 0 {
		w.hits, w.asked, w.worst = w.hits+hits, w.asked+len(picks), min(w.worst, float64(hits)/float64(len(picks)))
	}
	return nil
}

func (w warmth) String() string {
	return fmt.Sprintf("%.2f%% hits of %d checked, %.2f%% in the worst round", 100*float64(w.hits)/float64(w.asked), w.asked, 100*w.worst)
}

// round loads covey, kills it and starts it again. It returns how many objects had been cached for long enough.
func (c *crasher) round(ctx context.Context, length time.Duration) (old int, err error) {
	operator, err := admin.NewClient(c.server.Admin, "")
	if err != nil {
		return 0, err
	}
	var clients sync.WaitGroup
	for range 4 {
		clients.Go(func() { c.fill(ctx) })
	}
	clients.Go(func() { c.change(ctx, operator) })
	time.Sleep(length)
	killed := time.Now()
	c.kill()
	clients.Wait()
	for old < len(c.cached) && killed.Sub(c.cached[old].at) >= settled {
		old++
	}
	return old, c.start(ctx)
}

func crash(ctx context.Context, s setup, rounds int) error {
	b := newBench(s)
	defer b.close()
	c := &crasher{bench: b}
	b.routes.Handle("/", c)
	older, newer := warmth{worst: 1}, warmth{worst: 1}
	err := b.start(ctx)
	for round := 0; round < rounds && err == nil; round++ {
		length := 200*time.Millisecond + rand.N(time.Second)
		if round%max(rounds/longRounds, 10) == 0 {
			length += settled
		}
		var old int
		if old, err = c.round(ctx, length); err == nil {
			err = errors.Join(c.check(ctx, c.cached[:old], &older), c.check(ctx, c.cached[old:], &newer))
		}
		for object := 0; object < mutable && err == nil; object++ {
			_, err = c.get(ctx, object)
		}
	}
	if err != nil {
		return err
	}
	fmt.Printf("%d kills, %d objects, %d acknowledged purges and writes\n", rounds, len(c.cached), c.purges.Load())
	fmt.Printf("written: %.1f times the disk of %v\n", float64(b.written)/float64(s.disk), s.disk)
	fmt.Printf("cached %v or more before a kill: %v\ncached since: %v\n", settled, older, newer)
	fmt.Printf("wrong bodies: %d; purged bodies served: %d\n", c.wrong.Load(), c.stale.Load())
	if c.wrong.Load()+c.stale.Load() > 0 {
		return errors.New("covey served what it must not")
	}
	return nil
}
