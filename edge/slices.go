package edge

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strconv"

	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
)

// A large object is stored as an entry with its header alone, which is looked up, revalidated and purged like
// any other, and as slices numbered from 1, which are fetched when somebody wants them. A slice's variant names
// the object's strong validator, so slices of different versions never meet.

// wholeSlices is the size, in slices, up to which an object is rather kept whole, where it can be compressed.
const wholeSlices = 8

var errChanged = errors.New("the object changed at the origin while its slices were being fetched")

func (e *Edge) sliceSize() int64 { return min(int64(e.cfg.SliceSize), e.maxWhole()) }

// shouldSlice reports whether an answer's body is to be stored in slices.
func (e *Edge) shouldSlice(a *answer, partial bool) bool {
	fields := httpcache.Header(a.header)
	if a.status != http.StatusOK || a.size/e.sliceSize() >= math.MaxUint32 || httpcache.StrongValidator(fields) == "" {
		return false
	}
	if partial {
		return a.size > e.sliceSize()
	}
	return a.size > min(wholeSlices*e.sliceSize(), e.maxWhole()) && httpcache.HasMember(httpcache.Value(fields, "Accept-Ranges"), "bytes")
}

// sliceKey returns the key of the slice of an object that holds the byte at offset.
func (e *Edge) sliceKey(object *store.Entry, offset int64) store.Key {
	version := httpcache.Digest(fmt.Appendf(nil, "%s\n%s\n%d\n%d",
		object.Variant, httpcache.StrongValidator(headOf(object)), object.TotalSize, e.sliceSize()))
	return store.Key{Name: object.Name, Variant: string(version[:]), Slice: uint32(offset/e.sliceSize()) + 1}
}

// slice is where the bytes of one slice come from: the store, a flight, or straight from the origin.
type slice struct {
	key    store.Key
	stored *store.Entry
	flight *fill.Flight
	run    *fill.Run
}

func (s *slice) close() {
	switch {
	case s == nil:
	case s.flight != nil:
		s.flight.Leave()
	case s.run != nil:
		s.run.Body.Close()
	}
}

// openFirstSlice makes sure of a sliced object's first bytes while it is not too late to change the answer.
func (x *exchange) openFirstSlice(spans []httpcache.Span) error {
	if !has(x.entry, flagSliced) || x.method == http.MethodHead {
		return nil
	}
	e, span := x.edge, spans[0]
	var err error
	if x.firstSlice, err = x.openSlice(e.sliceKey(x.entry, span.Start), span.End()); err != nil {
		return err
	}
	// The store is not asked for more than the first and last, which may have to come from disk.
	if x.cache.Hit && (x.firstSlice.stored == nil || x.storedSlice(e.sliceKey(x.entry, spans[len(spans)-1].End()-1)) == nil) {
		x.outcome, x.cache = outcomeMiss, httpcache.Status{Forward: httpcache.ForwardPartial, Stored: true}
	}
	return nil
}

func (x *exchange) storedSlice(key store.Key) *store.Entry {
	// The object's entry vouches for a slice, so only a hard purge counts.
	if entry := x.edge.store.Load(key); entry != nil && x.edge.store.Standing(entry) != store.Purged {
		return entry
	}
	return nil
}

func (x *exchange) copySlices(w fill.Writer, span httpcache.Span) error {
	size := x.edge.sliceSize()
	key := x.edge.sliceKey(x.entry, span.Start)
	for offset := span.Start; offset < span.End(); key.Slice++ {
		s := x.firstSlice
		if x.firstSlice = nil; s == nil {
			err := w.Flush()
			if err == nil {
				s, err = x.openSlice(key, span.End())
			}
			if err != nil {
				return err
			}
		}
		length := min(size-offset%size, span.End()-offset)
		if err := x.copySlice(w, s, httpcache.Span{Start: offset % size, Length: length}); err != nil {
			return err
		}
		offset += length
	}
	return nil
}

// copySlice writes part of a slice, and closes the slice.
func (x *exchange) copySlice(w fill.Writer, s *slice, part httpcache.Span) error {
	defer s.close()
	switch {
	case s.flight != nil:
		return s.flight.Copy(x.r.Context(), w, part.Start, part.Length)
	case s.stored != nil:
		x.edge.store.Touch(s.stored, x.page)
		defer x.edge.fills.Lend(s.stored).Return()
		_, err := w.Write(s.stored.Body[part.Start:part.End()])
		return err
	}
	_, err := io.CopyN(io.Discard, s.run.Body, part.Start)
	if err == nil {
		_, err = io.CopyN(w, s.run.Body, part.Length)
	}
	if err == nil && part.End() == x.edge.sliceSize() && x.edge.parkAfter(s.key, *s.run) {
		s.run = nil
	}
	return err
}

// openSlice finds a slice of x.entry, or has it fetched. The client wants the object up to the offset end.
func (x *exchange) openSlice(key store.Key, end int64) (*slice, error) {
	e := x.edge
	flightKey := key.Name + " " + key.Variant + " " + strconv.Itoa(int(key.Slice))
	for attempt := 0; ; attempt++ {
		if stored := x.storedSlice(key); stored != nil {
			return &slice{key: key, stored: stored}, nil
		}
		x.sayWorking()
		if attempt > 0 {
			flightKey = "" // The leader's failure may have been its own.
		}
		flight, leads, err := e.fills.Join(flightKey, store.Now(), func(f *fill.Flight) bool {
			return !e.store.PurgedSince(key.Name, x.entry.Tags, f.Began)
		})
		if err != nil {
			return nil, err
		}
		if leads {
			return x.leadSlice(flight, key, end)
		}
		result, err := flight.Wait(x.r.Context())
		if result.Streaming {
			return &slice{key: key, flight: flight}, nil
		}
		if flight.Leave(); err != nil {
			return nil, err
		}
	}
}

// leadSlice reads a slice from the origin for all who want it.
func (x *exchange) leadSlice(flight *fill.Flight, key store.Key, end int64) (s *slice, err error) {
	defer func() {
		if flight.Publish(fill.Result{Err: err}); s == nil || s.flight == nil {
			flight.Leave()
		}
	}()
	e, object, page := x.edge, x.entry, x.page
	if stored := e.store.Get(key); stored != nil && e.store.Standing(stored) != store.Purged {
		return &slice{key: key, stored: stored}, nil // Its flight landed just now.
	}
	run, parked := e.parked.Take(key)
	if parked && e.store.PurgedSince(key.Name, object.Tags, run.Began) && x.began > run.Began {
		run.Body.Close()
		parked = false
	}
	if !parked {
		if run, err = x.fetchSlices(key, end); err != nil {
			return nil, err
		}
	}
	body := &sliceBody{ReadCloser: run.Body}
	keep := func(data []byte) *store.Entry {
		draft := &store.Entry{Key: key, Tags: object.Tags, Meta: object.Meta, Body: data}
		draft.FetchBegan = run.Began
		// Parked first: whoever finds this slice stored goes straight on to the next.
		body.parked = e.parkAfter(key, run)
		_, _ = e.store.Put(draft, page) // A slice that is not admitted is fetched again.
		return draft
	}
	size := min(e.sliceSize(), object.TotalSize-e.sliceStart(key))
	if !flight.Stream(fill.Result{}, fill.Source{Body: body, Size: size, Keep: keep}) {
		return &slice{key: key, run: &run}, nil
	}
	return &slice{key: key, flight: flight}, nil
}

func (e *Edge) sliceStart(key store.Key) int64 { return int64(key.Slice-1) * e.sliceSize() }

// sliceEnd rounds the end of a span up to that of its slice.
func (e *Edge) sliceEnd(end int64) int64 {
	size := e.sliceSize()
	return (end + size - 1) / size * size
}

// parkAfter leaves a run that has been read to the end of a slice for whoever wants the next, if it has one.
func (e *Edge) parkAfter(key store.Key, run fill.Run) bool {
	if key.Slice++; e.sliceStart(key) >= run.End {
		return false
	}
	e.parked.Park(key, run)
	return true
}

// sliceBody is a run that stays open once it has been parked.
type sliceBody struct {
	io.ReadCloser
	parked bool
}

func (b *sliceBody) Close() error {
	if b.parked {
		return nil
	}
	return b.ReadCloser.Close()
}

// fetchSlices asks the origin for the slices from key on, up to the offset end or the first that is in memory.
func (x *exchange) fetchSlices(key store.Key, end int64) (fill.Run, error) {
	e, object := x.edge, x.entry
	if x.demands.OnlyIfCached {
		return fill.Run{}, fmt.Errorf("%w: the client said only-if-cached", errUnusable)
	}
	start := e.sliceStart(key)
	for key.Slice++; e.sliceStart(key) < end && e.store.Get(key) == nil; {
		key.Slice++
	}
	span := httpcache.Span{Start: start, Length: min(e.sliceStart(key), object.TotalSize) - start}
	began := store.Now()
	body, span, err := x.askForSpan(object, span)
	if err != nil {
		return fill.Run{}, err
	}
	return x.newRun(object, body, span, began), nil
}
