// Package lossy has a hash table of fixed size that forgets on a collision.
package lossy

import (
	"reflect"
	"sync/atomic"
	"unsafe"
)

// Table maps IDs, which must be hashes already, to values. Each ID has one slot, which it takes from any other.
// It takes no lock and allocates nothing, and a read writes to no memory. A read that meets a write may find
// nothing, and two writes that meet may both be lost, so it suits only what can be found out again.
type Table[V any] struct {
	slots   []slot[V]
	pointer bool // V is one, so the collector must see its writes
}

// A slot's check is the complement of the XOR of its ID and its value's words, so a torn value matches no ID.
type slot[V any] struct {
	value V
	check atomic.Uint64
}

// New returns a table with a number of slots. V must be a pointer, or be made of numbers and booleans.
func New[V any](slots int) Table[V] {
	t := reflect.TypeFor[V]()
	if t.Kind() != reflect.Pointer && !plain(t) {
		panic("lossy: " + t.String() + " holds pointers")
	}
	return Table[V]{make([]slot[V], max(slots, 1)), t.Kind() == reflect.Pointer}
}

func plain(t reflect.Type) bool {
	if t.Kind() != reflect.Struct {
		return t.Kind() <= reflect.Float64
	}
	for field := range t.Fields() {
		if !plain(field.Type) {
			return false
		}
	}
	return true
}

// Bytes returns the memory that the slots take.
func (t Table[V]) Bytes() int64 { return int64(len(t.slots)) * int64(unsafe.Sizeof(t.slots[0])) }

func (t Table[V]) slot(id uint64) *slot[V] { return &t.slots[uint32(id)%uint32(len(t.slots))] }

func (s *slot[V]) words() []uint64 {
	return unsafe.Slice((*uint64)(unsafe.Pointer(s)), unsafe.Offsetof(s.check)/8)
}

// Peek returns what is in an ID's slot, and the ID that it was put under. The ID is arbitrary if the slot is empty.
func (t Table[V]) Peek(id uint64) (value V, owner uint64) {
	s := t.slot(id)
	owner = ^s.check.Load()
	if t.pointer {
		p := atomic.LoadPointer((*unsafe.Pointer)(unsafe.Pointer(s)))
		return *(*V)(unsafe.Pointer(&p)), owner ^ uint64(uintptr(p))
	}
	var read slot[V]
	for i, shared := 0, s.words(); i < len(shared); i++ {
		word := atomic.LoadUint64(&shared[i])
		read.words()[i], owner = word, owner^word
	}
	return read.value, owner
}

// Get returns an ID's value, or the zero value.
func (t Table[V]) Get(id uint64) (value V, found bool) {
	if held, owner := t.Peek(id); owner == id {
		return held, true
	}
	return value, false
}

// Put sets an ID's value.
func (t Table[V]) Put(id uint64, value V) {
	s := t.slot(id)
	if t.pointer {
		p := *(*unsafe.Pointer)(unsafe.Pointer(&value))
		atomic.StorePointer((*unsafe.Pointer)(unsafe.Pointer(s)), p)
		id ^= uint64(uintptr(p))
	} else {
		for i, word := range (&slot[V]{value: value}).words() {
			atomic.StoreUint64(&s.words()[i], word)
			id ^= word
		}
	}
	s.check.Store(^id)
}

// Delete reports whether it has removed an ID. Of several that try at once, one does. Peek still shows the value,
// unless that is a pointer.
func (t Table[V]) Delete(id uint64) bool {
	s := t.slot(id)
	check := s.check.Load()
	if _, owner := t.Peek(id); owner != id || check == 0 || !s.check.CompareAndSwap(check, 0) {
		return false
	}
	if t.pointer {
		atomic.StorePointer((*unsafe.Pointer)(unsafe.Pointer(s)), nil)
	}
	return true
}
