package fill

import (
	"bytes"
	"errors"
	"flag"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

type budget struct {
	*arena.Arena
	limit int64
}

func newBudget(limit int64) budget { return budget{arena.New(1, 0), limit} }

func (b budget) Alloc(n int64) *arena.Buffer {
	if b.Used()+n > b.limit {
		return nil
	}
	return b.Arena.Alloc(int(n))
}

type sink struct{ bytes.Buffer }

func (*sink) Flush() error { return nil }

type closable struct {
	io.Reader
	closed atomic.Bool
}

func (c *closable) Close() error {
	c.closed.Store(true)
	return nil
}

func always(*Flight) bool { return true }

func keep(body *arena.Buffer) *store.Entry { return &store.Entry{Body: body.Bytes()} }

func TestPanicInAFillReleasesWaitersAndTheKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		memory := newBudget(100)
		table := NewTable(memory, 1, nil)
		leader, _, _ := table.Join("k", 0, always)
		waiter, leads, _ := table.Join("k", 0, always)
		if leads {
			t.Fatal("two lead one key")
		}
		body := &closable{Reader: strings.NewReader("body")}
		leader.Stream(Result{}, Source{Body: body, Size: 4, Keep: func(*arena.Buffer) *store.Entry { panic("a bug") }})
		leader.Leave()
		if err := waiter.Copy(t.Context(), new(sink), 0, 4); !errors.Is(err, ErrAbandoned) {
			t.Errorf("the waiter got %v", err)
		}
		waiter.Leave()
		synctest.Wait()
		if _, leads, err := table.Join("k", 0, always); !leads || !body.closed.Load() || memory.Used() != 0 {
			t.Errorf("afterwards: leads %t (%v), body closed %t, %d bytes reserved", leads, err, body.closed.Load(), memory.Used())
		}
	})
}

func TestEndlessBodyIsDroppedWhenNobodyReads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table := NewTable(newBudget(1<<30), 1, nil)
		f, _, _ := table.Join("k", 0, always)
		body, feed := io.Pipe()
		f.Stream(Result{}, Source{Body: body, Size: -1, Limit: 1 << 30, Keep: keep})
		f.Leave()
		if _, err := feed.Write(make([]byte, 10*firstBuffer)); err == nil {
			t.Error("the body was read on")
		}
	})
}

// Whatever the sizes, a reader gets a prefix of the body or all of it, and nothing stays reserved or open.
func TestReadersGetTheBodyAndMemoryIsReturned(t *testing.T) {
	if seed := flag.Lookup("rapid.seed"); seed.Value.String() == "0" {
		_ = seed.Value.Set("1")
	}
	rapid.Check(t, func(t *rapid.T) {
		data := bytes.Repeat([]byte("0123456789"), rapid.IntRange(0, 8000).Draw(t, "tens"))
		size := rapid.SampledFrom([]int64{-1, int64(len(data)), int64(len(data)) + 1}).Draw(t, "declared size")
		memory := newBudget(rapid.Int64Range(0, 200_000).Draw(t, "memory"))
		limit := rapid.Int64Range(1, 100_000).Draw(t, "limit")
		rapid.SyncTest(t, func(t *rapid.T) {
			f, _, _ := NewTable(memory, 1, nil).Join("k", 0, always)
			body := &closable{Reader: iotest.HalfReader(bytes.NewReader(data))}
			if !f.Stream(Result{}, Source{Body: body, Size: size, Limit: limit, Keep: keep}) {
				body.Close()
			} else {
				checkReader(t, f, data, size)
			}
			f.Leave()
			synctest.Wait()
			if memory.Used() != 0 || !body.closed.Load() {
				t.Fatalf("%d bytes reserved, body closed: %t", memory.Used(), body.closed.Load())
			}
		})
	})
}

func checkReader(t *rapid.T, f *Flight, data []byte, size int64) {
	var got sink
	err := f.Copy(t.Context(), &got, 0, size)
	if errors.Is(err, ErrOutgrown) {
		rest, prefix := f.Outgrow()
		defer rest.Close()
		if again, _ := f.Outgrow(); again != nil || prefix.Skip(bytes.NewReader(data)) != nil {
			t.Fatal("the rest was given out twice, or the prefix is wrong")
		}
		_, err = io.Copy(&got, rest)
	}
	if truncated := size > int64(len(data)); truncated != (err != nil) || truncated && f.Whole() != nil {
		t.Fatalf("%d of %d bytes gave %v", len(data), size, err)
	}
	if !bytes.Equal(got.Bytes(), data) {
		t.Fatalf("got %d other bytes for %d", got.Len(), len(data))
	}
}

func TestParkedRunsAreBoundedAndExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		parked, first, second := NewParked(1), new(closable), new(closable)
		parked.Park(store.Key{Slice: 1}, Run{Body: first})
		parked.Park(store.Key{Slice: 2}, Run{Body: second})
		if first.closed.Load() || !second.closed.Load() {
			t.Error("the run beyond the limit must be closed, and only that")
		}
		time.Sleep(parkFor + time.Second)
		if _, held := parked.Take(store.Key{Slice: 1}); held || !first.closed.Load() {
			t.Error("a run that nobody wanted stayed open")
		}
	})
}
