package purgelog

import "testing"

func FuzzStored(f *testing.F) {
	f.Add(encodeHeader(7), []byte{8, 1})
	f.Fuzz(func(t *testing.T, header, record []byte) {
		if id, err := decodeHeader(header); err == nil {
			if again, err := decodeHeader(encodeHeader(id)); again != id || err != nil {
				t.Errorf("log %d reads back as %d, %v", id, again, err)
			}
		}
		if records, err := appendDecoded(nil, record); err == nil {
			if _, err := appendDecoded(records, record); err == nil {
				t.Errorf("record %d may follow itself", records[0].Sequence)
			}
		}
	})
}
