package sliced

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// Client is who a Reader reads for.
type Client interface {
	// Context ends when the client leaves.
	Context() context.Context
	// SayWorking comes before a wait for the origin.
	SayWorking()
}

// Reader reads one object for one request.
type Reader struct {
	*Slicer
	Object  *store.Entry
	Request *request.Request
	Client  Client
	// Origin tells the client of its progress, unlike the Slicer's.
	Origin Origin
	// diskFailed keeps the rest of one range from being read from the store.
	diskFailed bool
}

// Body is a sliced object as a fill.Body.
type Body struct {
	reader Reader
	first  slice
}

// Open makes sure of the first bytes of the spans, and reports whether all of them seem to be in the store, for
// which it asks only about the last slice.
func (b *Body) Open(r Reader, spans []httpcache.Span) (stored bool, err error) {
	b.reader = r
	b.first, err = r.openSlice(r.sliceKey(r.Object, spans[0].Start), spans[0].End())
	return b.first.stored != nil && r.store.Has(r.sliceKey(r.Object, spans[len(spans)-1].End()-1)), err
}

// WriteRange must be called for the first of the spans first.
func (b *Body) WriteRange(w fill.Writer, span httpcache.Span) error {
	first := b.first
	b.first = slice{}
	return b.reader.copy(w, span, first)
}

// Close releases what Open has found, unless that has been written.
func (b *Body) Close() { b.first.close() }

// A slice is where the bytes of one slice come from: the store, a flight, or straight from the origin.
type slice struct {
	key    store.Key
	stored *store.Entry
	flight *fill.Flight
	run    *fill.Run
}

func (s *slice) close() {
	switch {
	case s.stored != nil:
		s.stored.Release()
	case s.flight != nil:
		s.flight.Leave()
	case s.run != nil:
		s.run.Body.Close()
	}
}

// storedSlice returns a slice with a reference, or nil.
func (r Reader) storedSlice(key store.Key) *store.Entry {
	if r.diskFailed {
		return nil
	}
	// The object's entry says whether its slices are fresh, so only a hard purge counts.
	entry := r.store.Load(key)
	if entry != nil && r.store.Standing(entry) != store.Purged {
		return entry
	}
	entry.Release()
	return nil
}

// copy writes a span of the object. It begins with the slice s if that is open, and closes it.
func (r Reader) copy(w fill.Writer, span httpcache.Span, s slice) error {
	size, key := r.size, r.sliceKey(r.Object, span.Start)
	for offset := span.Start; offset < span.End(); key.Slice++ {
		if s == (slice{}) {
			err := w.Flush()
			if err == nil {
				s, err = r.openSlice(key, span.End())
			}
			if err != nil {
				return err
			}
		}
		length := min(size-offset%size, span.End()-offset)
		err := r.copySlice(w, s, httpcache.Span{Start: offset % size, Length: length})
		if failed, ofDisk := errors.AsType[*store.ReadError](err); ofDisk {
			r.diskFailed = true
			return r.copy(w, httpcache.Span{Start: offset + failed.Sent, Length: span.End() - offset - failed.Sent}, slice{})
		} else if err != nil {
			return err
		}
		offset, s = offset+length, slice{}
	}
	return nil
}

// copySlice writes part of a slice, and closes the slice.
func (r Reader) copySlice(w fill.Writer, s slice, part httpcache.Span) error {
	defer s.close()
	switch {
	case s.flight != nil:
		return s.flight.Copy(r.Client.Context(), w, part.Start, part.Length)
	case s.stored != nil:
		r.store.Touch(s.stored, r.Request.Page)
		return r.store.WriteBody(w, s.stored, part.Start, part.Length)
	}
	body := flushFirst{s.run.Body, w}
	_, err := io.CopyN(io.Discard, body, part.Start)
	if err == nil {
		_, err = io.CopyN(w, body, part.Length)
	}
	if err == nil && part.End() == r.size && r.parkAfter(s.key, *s.run) {
		s.run = nil
	}
	return err
}

// flushFirst sends the client what it has been written, before a read that may wait for the origin.
type flushFirst struct {
	body   io.Reader
	client fill.Writer
}

func (f flushFirst) Read(p []byte) (int, error) {
	if err := f.client.Flush(); err != nil {
		return 0, err
	}
	return f.body.Read(p)
}

// openSlice finds a slice of r.Object, or has it fetched. The client wants the object up to the offset end.
func (r Reader) openSlice(key store.Key, end int64) (slice, error) {
	flightKey := key.Name + " " + key.Variant + " " + strconv.Itoa(int(key.Slice))
	for attempt := 0; ; attempt++ {
		if stored := r.storedSlice(key); stored != nil {
			return slice{key: key, stored: stored}, nil
		}
		r.Client.SayWorking()
		if attempt > 0 {
			flightKey = "" // The leader's failure may have been its own.
		}
		flight, leads, err := r.fills.Join(flightKey, store.Now(), func(f *fill.Flight) bool {
			return !r.store.Purges.Since(key.Name, r.Object.Tags, f.Began)
		})
		if err != nil {
			return slice{}, err
		}
		if leads {
			return r.leadSlice(flight, key, end)
		}
		result, err := flight.Wait(r.Client.Context())
		if result.Streaming {
			return slice{key: key, flight: flight}, nil
		}
		if flight.Leave(); err != nil {
			return slice{}, err
		}
	}
}

// leadSlice reads a slice from the origin for all who want it.
func (r Reader) leadSlice(flight *fill.Flight, key store.Key, end int64) (s slice, err error) {
	defer func() {
		if flight.Publish(fill.Result{Err: err}); s.flight == nil {
			flight.Leave()
		}
	}()
	e, object, page := r.Slicer, r.Object, r.Request.Page
	if stored := r.storedSlice(key); stored != nil {
		return slice{key: key, stored: stored}, nil // Its flight landed just now.
	}
	run, parked := e.parked.Take(key)
	if parked && e.store.Purges.Since(key.Name, object.Tags, run.Began) && r.Request.Began > run.Began {
		run.Body.Close()
		parked = false
	}
	if !parked {
		if run, err = r.fetchSlices(key, end); err != nil {
			return slice{}, err
		}
	}
	body := &sliceBody{ReadCloser: run.Body}
	keep := func(data *arena.Buffer) *store.Entry {
		draft := &store.Entry{Key: key, Tags: object.Tags, Meta: object.Meta}
		draft.SetBuffer(data)
		draft.FetchBegan = run.Began
		// Parked first: whoever finds this slice stored goes straight on to the next.
		body.parked = e.parkAfter(key, run)
		_, _ = e.store.Put(draft, page) // A slice that is not admitted is fetched again.
		return draft
	}
	size := min(e.size, object.TotalSize-e.sliceStart(key))
	if !flight.Stream(fill.Result{}, fill.Source{Body: body, Size: size, Keep: keep}) {
		return slice{key: key, run: &run}, nil
	}
	return slice{key: key, flight: flight}, nil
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

// fetchSlices asks the origin for the slices from key on, up to the offset end or the first that is stored.
func (r Reader) fetchSlices(key store.Key, end int64) (fill.Run, error) {
	object := r.Object
	if r.Request.Demands.OnlyIfCached {
		return fill.Run{}, fmt.Errorf("%w: the client said only-if-cached", store.ErrUnusable)
	}
	start := r.sliceStart(key)
	for key.Slice++; r.sliceStart(key) < end && (r.diskFailed || !r.store.Has(key)); {
		key.Slice++
	}
	span := httpcache.Span{Start: start, Length: min(r.sliceStart(key), object.TotalSize) - start}
	began := store.Now()
	body, span, err := r.askForSpan(r.Origin, r.Request, object, span)
	if err != nil {
		return fill.Run{}, err
	}
	return r.newRun(*r.Request, object, body, span, began), nil
}
