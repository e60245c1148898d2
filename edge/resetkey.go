package edge

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/covey-cdn/covey/internal/gossip"
)

// resetKey returns the key of QUIC's stateless resets. It must outlast a restart,
// and be this edge's alone: another with the same key would give away the tokens
// that end this one's connections (RFC 9000 §21.11).
func (e *Edge) resetKey() *[32]byte {
	cfg := e.cfg
	if cfg.TLSListen == "" || !cfg.HTTP3 {
		return nil
	}
	mac := hmac.New(sha256.New, e.lastingSecret())
	fmt.Fprintf(mac, "covey/1 QUIC reset %q %q %q", gossip.Machine(cfg), cfg.ID, cfg.TLSListen)
	return (*[32]byte)(mac.Sum(nil))
}

// lastingSecret returns the first that the edge has of a seed in its data folder,
// a TLS key and the cluster's secret.
func (e *Edge) lastingSecret() []byte {
	if e.cfg.DataDir != "" {
		seed, err := storedSeed(e.cfg.DataDir)
		if err == nil {
			return seed
		}
		e.log.Warn("cannot keep the seed of QUIC's reset key", "error", err)
	}
	keyFile := e.cfg.TLSKey
	for _, site := range e.cfg.Sites {
		keyFile = cmp.Or(keyFile, site.TLSKey)
	}
	if key, err := os.ReadFile(keyFile); err == nil && len(key) > 0 {
		return key
	}
	return []byte(cmp.Or(string(e.cfg.Secret), rand.Text()))
}

// storedSeed replaces a file that a crash cut short. The version is in its name.
func storedSeed(dir string) ([]byte, error) {
	path, fresh := filepath.Join(dir, "quic-seed.1"), []byte(rand.Text())
	seed, err := os.ReadFile(path)
	if len(seed) >= len(fresh) || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return seed, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	return fresh, os.WriteFile(path, fresh, 0o600)
}
