package store

import (
	"testing"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
)

func FuzzSavedState(f *testing.F) {
	f.Add(note{1, 2, "e1", "c"}.encode([]rule{{Prefix, "a/", nil, cut{hard: 1}}}))
	f.Fuzz(func(t *testing.T, state []byte) {
		cfg := Config{Devices: disks(minDeviceBytes, t.TempDir())}
		log, err := disk.Open(cfg.Devices[0].Dir, disk.Options{Limit: minDeviceBytes})
		must(t, err)
		must(t, log.ReplaceNotes(state))
		log.Close()
		s := open(t, cfg)
		put(t, s, draft("a/b", "fetched after the start"))
		wantStanding(t, s, "a/b", Good)
	})
}

func FuzzCheckpoint(f *testing.F) {
	f.Add(appendFixed(nil, 1<<8, 0), appendFixed(nil, 1, 2, 3, 0), []byte("12345678"))
	f.Fuzz(func(t *testing.T, rows, slices, other []byte) {
		s := open(t, Config{Devices: disks(minDeviceBytes, t.TempDir())})
		put(t, s, draft("a/b", "written before"))
		s.Flush()
		v := s.disk.volumes[0]
		must(t, v.log.SaveCheckpoint(v.log.Layout(), func(save func([]byte)) error {
			save(appendFixed(nil, checkpointVersion, 0, 1))
			for range shardCount {
				save(rows)
				save(slices)
				rows, slices = nil, nil
			}
			for range 3 {
				save(other)
			}
			return nil
		}))
		s.crash()
		s = open(t, s.cfg)
		for id := range s.Holdings.All() {
			for e := range s.ByID(id) {
				if e.Name != "a/b" {
					t.Errorf("%q has appeared", e.Name)
				}
			}
		}
		put(t, s, draft("a/c", "written after"))
		s.Flush()
		wantStanding(t, s, "a/c", Good)
	})
}
