package disk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
)

// seal is what comes before checked bytes: their size and their checksum.
type seal struct{ size, sum uint32 }

const sealSize = 8

func (s seal) with(more []byte) seal {
	return seal{s.size + uint32(len(more)), crc32.Update(s.sum, castagnoli, more)}
}

func (s seal) bytes() []byte { return appendWords(nil, s.size, s.sum) }

func sealOf(b []byte) seal { return seal{word(b, 0), word(b, 1)} }

func word(b []byte, i int) uint32 { return binary.LittleEndian.Uint32(b[4*i:]) }

func appendWords(dst []byte, words ...uint32) []byte {
	for _, w := range words {
		dst = binary.LittleEndian.AppendUint32(dst, w)
	}
	return dst
}

// LoadNotes returns all that has been noted, or else the state of a version 1 folder.
func (l *Log) LoadNotes() (notes []byte, old bool, err error) {
	b, err := os.ReadFile(l.path(notesFile))
	if errors.Is(err, fs.ErrNotExist) {
		if b, err = os.ReadFile(l.path(stateFile)); err != nil {
			return nil, false, err
		}
		if len(b) < 4 || word(b, 0) != crc32.Checksum(b[4:], castagnoli) {
			return nil, false, fmt.Errorf("%s: %w", stateFile, ErrCorrupt)
		}
		return b[4:], true, nil
	} else if err != nil {
		return nil, false, err
	}
	if len(b) >= sealSize {
		notes = b[sealSize:min(sealSize+int(sealOf(b).size), len(b))]
	}
	if len(b) < sealSize || sealOf(b) != (seal{}).with(notes) {
		return nil, false, fmt.Errorf("%s: %w", notesFile, ErrCorrupt)
	}
	return notes, false, nil
}

// ReplaceNotes starts the notes afresh, durably. It and AppendNotes must not overlap.
func (l *Log) ReplaceNotes(notes []byte) error {
	l.noted = seal{}.with(notes)
	err := l.replaceFile(notesFile, func(f *os.File) error {
		_, err := f.Write(append(l.noted.bytes(), notes...))
		return err
	})
	if err != nil {
		return err
	}
	return removeFile(l.path(stateFile))
}

// DropNotes deletes the notes, durably.
func (l *Log) DropNotes() error {
	return errors.Join(removeFile(l.path(stateFile)), removeFile(l.path(notesFile)), l.sync(l.folder))
}

// AppendNotes adds to the notes, durably. The last call of it or of ReplaceNotes must have succeeded.
func (l *Log) AppendNotes(more []byte) error {
	f, err := os.OpenFile(l.path(notesFile), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	write := func(b []byte, offset int64) error {
		if err := l.writeAt(f, b, offset); err != nil {
			return err
		}
		return l.sync(f)
	}
	if err := write(more, sealSize+int64(l.noted.size)); err != nil {
		return err
	}
	l.noted = l.noted.with(more)
	return write(l.noted.bytes(), 0)
}
