package disk

import (
	"hash/crc32"
	"io"
	"os"

	"github.com/covey-cdn/covey/edge/internal/storage/arena"
)

// Extent is a body on disk, with its checksums. It never changes.
type Extent struct {
	segment      *Segment
	offset, size int64
	sums         []byte
	room         [8]byte // for those of a small body
}

func newExtent(seg *Segment, offset, size int64, sums []byte) *Extent {
	x := &Extent{segment: seg, offset: offset, size: size}
	x.sums = append(x.room[:0], sums...)
	return x
}

// Size is the body's length.
func (x *Extent) Size() int64 { return x.size }

// Retain keeps the extent readable until Release, and for a while after its segment is retired. It fails if that is gone.
func (x *Extent) Retain() bool { return x.segment.refs.Retain() }

// Release ends a Retain.
func (x *Extent) Release() { x.segment.release() }

// Has reports whether an extent is in one of the log's segments.
func (l *Log) Has(x *Extent) bool { return x != nil && x.segment.log == l && !x.segment.retired.Load() }

// In reports whether the extent is in a segment.
func (x *Extent) In(seg *Segment) bool { return x != nil && x.segment == seg }

// Within reports whether the extent is part of the record at a spot, which has the given size.
func (x *Extent) Within(s Spot, size int64) bool {
	return x != nil && x.segment == s.Segment && s.offset <= x.offset && x.offset < s.offset+size
}

// Same reports whether two extents are the same bytes of one file.
func (x *Extent) Same(other *Extent) bool {
	return x != nil && other != nil && x.segment == other.segment && x.offset == other.offset
}

// check takes whole pieces, from an offset in the body on.
func (x *Extent) check(b []byte, offset int64) error {
	for piece := int(offset / PieceSize); len(b) > 0; piece, b = piece+1, b[min(len(b), PieceSize):] {
		if crc32.Checksum(b[:min(len(b), PieceSize)], castagnoli) != word(x.sums, piece) {
			return ErrCorrupt
		}
	}
	return nil
}

// ReadAll returns the whole body in a new buffer.
func (x *Extent) ReadAll(wait Wait) (*arena.Buffer, error) {
	buffer, _, err := x.read(0, x.size, wait)
	return buffer, err
}

func (x *Extent) read(offset, size int64, wait Wait) (_ *arena.Buffer, waited bool, err error) {
	buffer, waited, err := x.segment.read(x.offset+offset, size, wait)
	if err != nil {
		return nil, false, err
	}
	if err := x.check(buffer.Bytes(), offset); err != nil {
		buffer.Release()
		return nil, false, err
	}
	return buffer, waited, nil
}

// A FileSender is a writer that may be able to take bytes straight from a file, without moving the file's offset.
type FileSender interface {
	// SendsFiles reports whether SendFile may be called.
	SendsFiles() bool
	SendFile(f *os.File, offset, size int64) (int64, error)
}

// A ReadError is CopyTo's error if the fault was the disk's, and not the writer's.
type ReadError struct {
	Err error
	// Sent is how many bytes were written before it.
	Sent int64
}

func (e *ReadError) Error() string { return "reading from the disk cache: " + e.Err.Error() }
func (e *ReadError) Unwrap() error { return e.Err }

// CopyTo writes length bytes of the body from an offset on. It reads and checks only the pieces that those are in,
// a few at a time. Even sendfile gets only what has just been checked, which the kernel then has at hand.
func (x *Extent) CopyTo(w io.Writer, offset, length int64) error {
	const step, ahead = 4 * PieceSize, 16 * PieceSize
	sender, _ := w.(FileSender)
	direct, end := sender != nil && sender.SendsFiles(), offset+length
	for at, advised := offset, int64(0); at < end; {
		from := at / PieceSize * PieceSize
		to := min(from+step, (end+PieceSize-1)/PieceSize*PieceSize, x.size)
		buffer, waited, err := x.read(from, to-from, MayWait)
		if err != nil {
			return &ReadError{err, at - offset}
		}
		if advised = max(advised, to); (waited || advised > to) && advised < min(to+ahead/2, end) {
			size := min(ahead, end-advised)
			x.segment.readAhead(x.offset+advised, size)
			advised += size
		}
		if to = min(to, end); direct {
			buffer.Release()
			var sent int64
			if sent, err = sender.SendFile(x.segment.file, x.offset+at, to-at); err != nil {
				// A slow client spends its time here, so this is where it finds that the segment has been reclaimed.
				again, _, err := x.read(from, min(step, x.size-from), MayWait)
				if again.Release(); err != nil {
					return &ReadError{err, at + sent - offset}
				}
			}
		} else {
			_, err = w.Write(buffer.Bytes()[at-from : to-from])
			buffer.Release()
		}
		if at = to; err != nil {
			return err
		}
	}
	return nil
}

// CopyFrom is CopyTo with another copy of the body in the disk's place. It fails before it writes a piece that differs.
func (x *Extent) CopyFrom(w io.Writer, body io.Reader, offset, length int64) error {
	buffer := x.segment.log.options.Alloc(PieceSize)
	defer buffer.Release()
	for at, end := int64(0), offset+length; at < end; at += PieceSize {
		piece := buffer.Bytes()[:min(PieceSize, x.size-at)]
		_, err := io.ReadFull(body, piece)
		if err == nil {
			err = x.check(piece, at)
		}
		if err == nil && at+PieceSize > offset {
			_, err = w.Write(piece[max(offset-at, 0):min(end-at, PieceSize)])
		}
		if err != nil {
			return err
		}
	}
	return nil
}
