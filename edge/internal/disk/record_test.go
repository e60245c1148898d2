package disk

import (
	"bytes"
	"testing"
)

func encode(r Record) []byte { return append(append(appendLabelled(nil, r), r.Head...), r.Body...) }

var sample = Record{Label: []byte("label"), Head: []byte("head"), Body: []byte("body")}

func TestEveryFlippedBitIsNoticed(t *testing.T) {
	b := encode(sample)
	if content, mark, err := parseRecord(b); string(content) != "labelheadbody" || mark != Live || err != nil {
		t.Fatalf("read %q, %q, %v", content, mark, err)
	}
	for bit := range 8 * len(b) {
		damaged := bytes.Clone(b)
		damaged[bit/8] ^= 1 << (bit % 8)
		if _, _, err := parseRecord(damaged); err == nil {
			t.Errorf("bit %d went unnoticed", bit)
		}
	}
}

func FuzzSegment(f *testing.F) {
	f.Add(append(encode(sample), encode(Record{})...))
	f.Fuzz(func(t *testing.T, b []byte) {
		_, _, _ = parseRecord(b)
		var next uint32
		w := walker{end: int64(len(b)), visit: func(label []byte, p Place) {
			record := b[p.Offset:][:p.Size]
			if p.Offset != next || !bytes.HasPrefix(record[headerSize:], label) {
				t.Fatalf("label %q at %+v, after a record that ended at %d", label, p, next)
			}
			next += p.Size
		}}
		w.follow(bytes.NewReader(b), true)
	})
}
