package disk

type pendingMark struct {
	Spot
	soft bool
}

func (m pendingMark) write() error {
	seg, mark := m.Segment, Dead
	if m.soft {
		// The index may be behind the files, so the caller may not know that the record is dead.
		present := make([]byte, len(Live))
		if _, err := seg.file.ReadAt(present, m.offset); err != nil || Mark(present) != Live {
			return err
		}
		mark = Soft
	}
	return seg.log.writeAt(seg.file, []byte(mark), m.offset)
}

// Mark asks for a record's mark to become Soft or Dead, and does no I/O itself.
func (l *Log) Mark(p Place, m Mark) {
	if spot := l.Locate(p); spot.Segment != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.marks = append(l.marks, pendingMark{spot, m == Soft})
	}
}

func (l *Log) writeMarks() {
	l.marking.Lock()
	defer l.marking.Unlock()
	l.mu.Lock()
	marks := l.marks
	l.marks = nil
	l.mu.Unlock()
	for _, m := range marks {
		if err := m.write(); err != nil { // If it has been retired, nobody will look.
			m.Segment.failure.Store(&err)
		}
		m.Segment.dirty.Store(true)
	}
}

// Sync makes all records and marks durable. It returns the segments that may have lost a mark, and goes on failing
// until the caller has retired them.
func (l *Log) Sync() (failed []*Segment, err error) {
	l.syncing.Lock()
	defer l.syncing.Unlock()
	l.writeMarks()
	l.mu.Lock()
	newFiles := l.newFiles
	l.newFiles = false
	l.mu.Unlock()
	if newFiles {
		err = l.sync(l.folder)
	}
	for _, seg := range l.Segments() {
		if seg.dirty.Swap(false) {
			if err := l.sync(seg.file); err != nil {
				seg.failure.Store(&err)
			}
		}
		if failure := seg.failure.Load(); failure != nil && !seg.gone.Load() {
			failed, err = append(failed, seg), *failure
		}
	}
	return failed, err
}
