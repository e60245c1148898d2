package placement

import (
	"encoding/binary"
	"errors"
)

// Snapshot encodes the list. The directory is left out: edges rebuild it.
func (p *Placer) Snapshot() []byte {
	data := []byte{0}
	for id, pg := range p.pages {
		for _, o := range pg.objects {
			data = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(data, id), o.id)
		}
	}
	return data
}

// Restore adds the pages of a Snapshot to the list. On an error it adds nothing.
func (p *Placer) Restore(data []byte) error {
	if len(data)%16 != 1 || data[0] != 0 {
		return errors.New("placement snapshot is damaged")
	}
	for data = data[1:]; len(data) > 0; data = data[16:] {
		p.Link(binary.LittleEndian.Uint64(data), binary.LittleEndian.Uint64(data[8:]))
	}
	return nil
}
