package disk

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"slices"
)

// Layout is the segments at one moment: a checkpoint covers the records that they had then.
type Layout []byte

// Layout must not overlap Append or Retire.
func (l *Log) Layout() (layout Layout) {
	for _, seg := range l.Segments() {
		for _, n := range [...]int64{int64(seg.number), int64(seg.slot), seg.size.Load(), seg.labelled.Load()} {
			layout = binary.AppendVarint(layout, n)
		}
	}
	return layout
}

// SaveCheckpoint replaces the checkpoint with the sections that write gives to save. Calls must not overlap.
func (l *Log) SaveCheckpoint(layout Layout, write func(save func(section []byte)) error) error {
	var size int64
	err := l.replaceFile(indexFile, func(f *os.File) error {
		out := bufio.NewWriterSize(f, 64<<10)
		save := func(section []byte) { // Flush reports their errors.
			_, _ = out.Write(seal{}.with(section).bytes())
			_, _ = out.Write(section)
			size += sealSize + int64(len(section))
		}
		save(layout)
		return cmp.Or(write(save), out.Flush())
	})
	if err == nil {
		l.indexSize.Store(size)
	}
	return err
}

// Restore readies the segments. If there is a checkpoint, load is to take its sections from next, which reuses its
// buffer. After an error the log works as if there were none, and the caller must forget what it has loaded.
func (l *Log) Restore(load func(next func() ([]byte, error)) error) error {
	err := l.loadCheckpoint(load)
	if err == nil {
		return nil
	}
	for _, seg := range l.ring {
		seg.slot, seg.checkpointed = noSlot, cursor{}
	}
	// It must not meet later segments that have the same numbers.
	l.indexSize.Store(0)
	return cmp.Or(removeFile(l.path(indexFile)), l.slots.assign(l.ring), err)
}

func (l *Log) loadCheckpoint(load func(next func() ([]byte, error)) error) error {
	f, err := os.Open(l.path(indexFile))
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	l.indexSize.Store(info.Size())
	in, section := bufio.NewReaderSize(f, 64<<10), make([]byte, sealSize)
	next := func() ([]byte, error) {
		if _, err := io.ReadFull(in, section[:sealSize]); err == nil && int64(sealOf(section[:sealSize]).size) <= info.Size() {
			want := sealOf(section[:sealSize])
			section = slices.Grow(section[:0], int(want.size))[:want.size]
			if _, err := io.ReadFull(in, section); err == nil && want == (seal{}).with(section) {
				return section, nil
			}
		}
		return nil, fmt.Errorf("%s: %w", indexFile, ErrCorrupt)
	}
	layout, err := next()
	if err == nil {
		err = l.arrange(layout)
	}
	if err != nil {
		return err
	}
	return load(next)
}

// arrange gives the segments of a layout their slots and their order.
func (l *Log) arrange(layout Layout) error {
	order := map[*Segment]int{}
	for len(layout) > 0 {
		var fields [4]int64
		for i := range fields {
			var n int
			if fields[i], n = binary.Varint(layout); n <= 0 || fields[i] < 0 {
				return ErrCorrupt
			}
			layout = layout[n:]
		}
		l.lastNumber = max(l.lastNumber, uint32(fields[0]))
		if seg := l.numbered[uint32(fields[0])]; seg != nil && fields[1] < slotCount {
			seg.slot, seg.checkpointed = int(fields[1]), cursor{min(fields[2], seg.size.Load()), fields[3]}
			order[seg] = len(order) - len(l.ring)
		}
	}
	slices.SortStableFunc(l.ring, func(a, b *Segment) int { return cmp.Compare(order[a], order[b]) })
	return l.slots.assign(l.ring)
}

// Checkpointed reports whether a place that a checkpoint names is still that of its record.
func (l *Log) Checkpointed(p Place) bool {
	spot := l.Locate(p)
	return spot.Segment != nil && spot.offset < spot.Segment.checkpointed.records
}

// Replay visits the records that the checkpoint does not cover, in the order of their writing. It cuts off what
// cannot be reached: a write torn by a crash, or what follows damage.
func (l *Log) Replay(visit Visitor) error {
	segments := l.Segments()
	slices.SortFunc(segments, func(a, b *Segment) int { return cmp.Compare(a.number, b.number) })
	for _, seg := range segments {
		if seg.slot == noSlot {
			return errNoSlot
		}
		if end := seg.walk(seg.checkpointed, visit); end < seg.size.Load() {
			if err := seg.file.Truncate(end); err != nil {
				return err
			}
			l.grow(seg, cursor{records: end - seg.size.Load()})
		}
	}
	return nil
}
