package store

import "slices"

// Write follows the purges of a name while a write to it is under way, so that
// the write's response is stored only if no other write can have followed it.
type Write struct {
	store *Store
	id    uint64 // of the normal name
	began Time
	held  bool

	// Guarded by each stripe's lock, since the name's spellings may be in any.
	purges  []int
	refetch [][]*Entry
}

// BeginWrite is called before the write is sent. The Write must be ended.
func (ps *Purges) BeginWrite(name string) *Write {
	s := ps.store
	w := &Write{store: s, id: normalID(name), began: Now(), held: s.Holdings.Has(nameID(name))}
	w.purges, w.refetch = make([]int, len(s.stripes)), make([][]*Entry, len(s.stripes))
	s.eachStripe(func(st *stripe) { st.writes[w.id] = append(st.writes[w.id], w) })
	return w
}

// Held reports whether there was a copy to update when the write began.
func (w *Write) Held() bool { return w.held }

// Put stores the write's response, after the write's own purge of the name. The
// draft's FetchBegan is from before the write was sent, or that of an entry which
// was found alive after BeginWrite. If there has been a
// second purge, the origin may have taken the two writes in either order.
func (w *Write) Put(draft *Entry) (*Entry, error) {
	s := w.store
	return s.put(s.pack(draft), interest{}, func(st *stripe, e *Entry, _ *interest) bool {
		return w.purges[st.number] == 1 && normalID(e.Name) == w.id && s.rules.pass(e, max(e.FetchBegan, w.began))
	})
}

// End lets go of the copies that purges have asked to be fetched again. They
// were held back because Put might have made that needless.
func (w *Write) End() {
	w.store.eachStripe(func(st *stripe) {
		if st.writes[w.id] = slices.DeleteFunc(st.writes[w.id], func(other *Write) bool { return other == w }); len(st.writes[w.id]) == 0 {
			delete(st.writes, w.id)
		}
		for _, e := range w.refetch[st.number] {
			w.store.cfg.Refetch(e)
		}
	})
}

// offerRefetch passes a purged entry on, once, if its purge asked for that.
func (st *stripe) offerRefetch(e *Entry) {
	cfg := &st.store.cfg
	if !e.is(stateRefetch) || e.is(stateOffered) || e.Slice != 0 || e.Spare() || cfg.Refetch == nil {
		return
	}
	e.state.Or(stateOffered)
	if writes := st.writes[normalID(e.Name)]; writes != nil && len(writes[0].refetch[st.number]) < cfg.MaxVariants {
		writes[0].refetch[st.number] = append(writes[0].refetch[st.number], e)
	} else {
		cfg.Refetch(e)
	}
}
