package store

import (
	"bytes"
	"errors"
	"io"
	"slices"

	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/disk"
)

// An entry's body is in a buffer of the arena, on disk only, or on the heap. The last is for a draft's own bytes, for
// a tiny body, and for Config.MemoryOnly. Whoever reads one of the others needs a reference to it.

const (
	// bookkeeping is charged for each entry: the Entry itself and its rows in
	// the index and the eviction policy. BenchmarkBookkeeping measures it.
	bookkeeping = 432
	// tinyBody is the largest that shares an allocation with the entry's name, as a buffer would cost as much again.
	tinyBody = 256
)

// ErrGone is the error for a body that was freed before anybody retained it, or that there is no memory to read.
var ErrGone = errors.New("the body is no longer at hand")

// ReadError says how far WriteBody had come when the disk failed.
type ReadError = disk.ReadError

// Retain takes a reference to the body, unless the last has been released.
func (e *Entry) Retain() bool {
	if e.Streamed() {
		return e.extent.Load().Retain()
	}
	return e.buffer.Retain()
}

// Release drops a reference to the body. It may be called on nil.
func (e *Entry) Release() {
	switch {
	case e == nil:
	case e.Streamed():
		e.extent.Load().Release()
	default:
		e.buffer.Release()
	}
}

// Held is entries of which the holder has one reference each.
type Held []*Entry

// Add retains an entry, which may be nil, and reports whether it could.
func (h *Held) Add(e *Entry) bool {
	retained := e != nil && e.Retain()
	if retained {
		*h = append(*h, e)
	}
	return retained
}

// Release releases them all, and empties h.
func (h *Held) Release() {
	for _, e := range *h {
		e.Release()
	}
	clear(*h)
	*h = (*h)[:0]
}

// Streamed reports whether the body is on disk only, so that Body is nil. See WriteBody and Whole.
func (e *Entry) Streamed() bool { return len(e.Body) == 0 && e.extent.Load() != nil }

// Size is the length of the body.
func (e *Entry) Size() int64 {
	if e.Streamed() {
		return e.extent.Load().Size()
	}
	return int64(len(e.Body))
}

// SetBody gives a draft a body on the heap, which must not change afterwards.
func (e *Entry) SetBody(body []byte) {
	e.Body, e.buffer = body, nil
	e.extent.Store(nil)
}

// SetBuffer gives a draft the bytes of a buffer as its body. The caller's reference stands for one to the entry.
func (e *Entry) SetBuffer(buffer *arena.Buffer) {
	e.SetBody(buffer.Bytes())
	e.buffer = buffer
}

// ShareBody gives a draft the body of another entry. A disk that has it will not write it again.
func (e *Entry) ShareBody(other *Entry) {
	e.Body, e.buffer = other.Body, other.buffer
	e.extent.Store(other.extent.Load())
}

// sameBody needs references to both.
func (e *Entry) sameBody(other *Entry) bool {
	return e.extent.Load().Same(other.extent.Load()) || !e.Streamed() && !other.Streamed() && bytes.Equal(e.Body, other.Body)
}

// WriteBody writes length bytes of an entry's body from an offset on. If the disk fails, the error is a
// *ReadError, and ResumeBody can carry on.
func (s *Store) WriteBody(w io.Writer, e *Entry, offset, length int64) error {
	if !e.Retain() {
		return ErrGone
	}
	defer e.Release()
	if !e.Streamed() {
		_, err := w.Write(e.Body[offset:][:length])
		return err
	}
	err := e.extent.Load().CopyTo(w, offset, length)
	if failed, ok := errors.AsType[*disk.ReadError](err); ok {
		s.disk.bodyUnread(e, failed.Err)
	}
	return err
}

// ResumeBody is WriteBody for a streamed entry, from another copy of its body. It writes nothing that differs.
func (e *Entry) ResumeBody(w io.Writer, body io.Reader, offset, length int64) error {
	return e.extent.Load().CopyFrom(w, body, offset, length)
}

// Whole returns the entry, or if it is streamed one like it that is not. The caller must release that.
func (s *Store) Whole(e *Entry) (*Entry, error) {
	if !e.Streamed() && e.Retain() {
		return e, nil
	}
	if !e.Streamed() || !s.budget.allows(e.Size()) {
		return nil, ErrGone
	}
	buffer, err := e.extent.Load().ReadAll(disk.MayWait)
	if err != nil {
		s.disk.bodyUnread(e, err)
		return nil, err
	}
	whole := e.Draft()
	whole.id, whole.Body, whole.buffer = e.id, buffer.Bytes(), buffer
	whole.checked.Store(e.checked.Load())
	whole.state.Store(e.state.Load())
	return whole, nil
}

// bodyUnread drops a record whose body cannot be read.
func (t *tier) bodyUnread(e *Entry, err error) {
	if t.unreadable(err) && !errors.Is(err, disk.ErrDead) {
		st := t.store.lock(e.id)
		defer st.mu.Unlock()
		st.index.dropRecords(e.address())
	}
}

// pack makes a draft into an entry that keeps nothing of the request alive. The caller has a reference to the
// draft's body, and is given one to the entry's.
func (s *Store) pack(d *Entry) *Entry {
	e := d.Draft()
	e.id = nameID(d.Name)
	e.state.Store(d.state.Load() & stateSoftPurged)
	if s.cfg.MemoryOnly != nil && s.cfg.MemoryOnly(d) {
		e.state.Or(stateMemoryOnly)
	}
	switch {
	case !d.Retain():
		panic("store: a draft's body has been freed")
	case len(d.Body) <= tinyBody:
	case e.is(stateMemoryOnly):
		if d.buffer != nil || cap(d.Body) > len(d.Body) {
			e.SetBody(slices.Clone(d.Body))
			d.Release()
		}
	case d.buffer != nil:
	default:
		e.buffer = s.alloc(len(d.Body))
		e.Body = e.buffer.Bytes()
		copy(e.Body, d.Body)
	}
	e.detach()
	return e
}

// detach copies all that a new entry points to into one allocation, but for a body that is not tiny. It takes over
// the caller's reference to e.buffer, and sets the charge.
func (e *Entry) detach() {
	size, tiny := len(e.Name)+len(e.Variant)+len(e.Tags)+len(e.Head), len(e.Body) <= tinyBody
	if tiny {
		size += len(e.Body)
	}
	block := slices.Grow([]byte(nil), size)
	e.charge = bookkeeping + int64(cap(block))
	move := func(s string) []byte {
		moved := append(block, s...) //nolint:gocritic // It has the room.
		block = moved[len(moved):]
		return slices.Clip(moved)
	}
	e.Name, e.Variant, e.Tags = asString(move(e.Name)), asString(move(e.Variant)), Tags(asString(move(string(e.Tags))))
	switch e.Head = move(asString(e.Head)); {
	case tiny:
		if len(e.Body) > 0 {
			e.Body = move(asString(e.Body))
		} else {
			e.Body = nil
		}
		e.buffer.Release()
		e.buffer = nil
	case e.buffer != nil:
		e.charge += arena.Overhead + e.buffer.Size()
	default:
		e.charge += int64(cap(e.Body))
	}
}
