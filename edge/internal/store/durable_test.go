package store

import (
	"testing"

	"github.com/covey-cdn/covey/edge/internal/disk"
)

func FuzzSavedState(f *testing.F) {
	f.Add([]byte("\x02e1\x01c\x04\x02a/\x02\x00"))
	f.Fuzz(func(t *testing.T, state []byte) {
		cfg := Config{Dir: t.TempDir(), DiskBytes: minDiskBytes}
		log, err := disk.Open(cfg.Dir, cfg.DiskBytes)
		must(t, err)
		must(t, log.SaveState(state))
		log.Close()
		s := open(t, cfg)
		put(t, s, draft("a/b", "fetched after the start"))
		wantStanding(t, s, "a/b", Good)
	})
}
