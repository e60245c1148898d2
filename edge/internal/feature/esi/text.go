package esi

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"sync"

	"github.com/klauspost/compress/flate"
)

// Text is a run of a document's bytes.
type Text struct {
	plain []byte

	deflating sync.Once
	// deflated refers to nothing before it and ends on a byte, so texts can be joined in any order.
	deflated []byte
}

var deflaters = sync.Pool{New: func() any {
	w, _ := flate.NewWriter(nil, flate.DefaultCompression) // It fails only on an invalid level.
	return w
}}

func (t *Text) deflate() {
	var out bytes.Buffer
	w := deflaters.Get().(*flate.Writer)
	w.Reset(&out)
	_, _ = w.Write(t.plain) // A buffer takes everything.
	_ = w.Flush()
	w.Reset(nil)
	deflaters.Put(w)
	t.deflated = bytes.Clone(out.Bytes())
}

// Joiner makes one body of texts. In gzip, each text is compressed only the first time that any page has it.
type Joiner struct {
	Gzip bool

	begun     bool
	sum, size uint32
}

// Next returns the bytes that stand for a text, after a header if it is the first.
func (j *Joiner) Next(t *Text) (header, body []byte) {
	if !j.Gzip {
		return nil, t.plain
	}
	if !j.begun {
		header, j.begun = gzipHeader, true
	}
	if len(t.plain) == 0 {
		return header, nil
	}
	t.deflating.Do(t.deflate)
	j.sum, j.size = crc32.Update(j.sum, crc32.IEEETable, t.plain), j.size+uint32(len(t.plain))
	return header, t.deflated
}

var gzipHeader = []byte{0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff}

// AppendEnd appends what follows the last text.
func (j *Joiner) AppendEnd(dst []byte) []byte {
	if !j.Gzip {
		return dst
	}
	dst = append(dst, 0x03, 0x00) // an empty, final block
	return binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(dst, j.sum), j.size)
}

// AppendAll appends a whole body.
func (j *Joiner) AppendAll(dst []byte, texts []*Text) []byte {
	for _, t := range texts {
		header, body := j.Next(t)
		dst = append(append(dst, header...), body...)
	}
	return j.AppendEnd(dst)
}
