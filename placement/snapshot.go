package placement

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/cespare/xxhash/v2"
)

// A snapshot is the magic, a version byte, the pages and the XXH64 of all that.
// A page is its ID (8 bytes), its views (float32), the number of its objects (4
// bytes) and their IDs (8 bytes each). All are little-endian.
const (
	snapshotMagic   = "covey-list"
	snapshotVersion = 1
	pageHeaderBytes = 16
	idBytes         = 8
)

var errDamaged = errors.New("the co-occurrence list is damaged")

// Snapshot encodes the list. The directory is left out, since the edges'
// inventories rebuild it, and so are homes, which follow from the directory.
func (p *Placer) Snapshot() []byte {
	le := binary.LittleEndian
	data := make([]byte, 0, len(snapshotMagic)+1+pageHeaderBytes*len(p.all)+idBytes*(p.links+1))
	data = append(append(data, snapshotMagic...), snapshotVersion)
	for _, pg := range p.all {
		data = le.AppendUint64(data, pg.id)
		data = le.AppendUint32(data, math.Float32bits(float32(pg.heat.at(p.slow))))
		data = le.AppendUint32(data, uint32(len(pg.links)))
		for _, l := range pg.links {
			data = le.AppendUint64(data, l.object.id)
		}
	}
	return le.AppendUint64(data, xxhash.Sum64(data))
}

// Restore adds the pages of a Snapshot to the list. On an error it adds nothing.
func (p *Placer) Restore(data []byte) error {
	body, found := bytes.CutPrefix(data, []byte(snapshotMagic))
	if !found || len(body) < 1+idBytes {
		return errDamaged
	}
	if body[0] != snapshotVersion {
		return fmt.Errorf("the co-occurrence list has version %d, and this program reads version %d", body[0], snapshotVersion)
	}
	end := len(data) - idBytes
	if xxhash.Sum64(data[:end]) != binary.LittleEndian.Uint64(data[end:]) {
		return errDamaged
	}
	body = body[1 : len(body)-idBytes]
	if err := decodePages(body, func(uint64, float64, []uint64) {}); err != nil {
		return err
	}
	return decodePages(body, func(id uint64, views float64, objects []uint64) {
		p.page(id).heat.add(views, p.slow)
		p.Link(id, objects...)
	})
}

func decodePages(data []byte, each func(id uint64, views float64, objects []uint64)) error {
	le := binary.LittleEndian
	var objects []uint64
	for len(data) > 0 {
		if len(data) < pageHeaderBytes {
			return errDamaged
		}
		id, views, n := le.Uint64(data), float64(math.Float32frombits(le.Uint32(data[8:]))), le.Uint32(data[12:])
		data = data[pageHeaderBytes:]
		if id == 0 || !(views >= 0 && views <= math.MaxFloat32) || uint64(n) > uint64(len(data)/idBytes) {
			return errDamaged
		}
		objects = objects[:0]
		for range n {
			objects, data = append(objects, le.Uint64(data)), data[idBytes:]
		}
		each(id, views, objects)
	}
	return nil
}
