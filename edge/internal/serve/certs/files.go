package certs

import (
	"crypto/tls"
	"os"
	"sync/atomic"

	"github.com/covey-cdn/covey/internal/config"
)

type paths struct{ cert, key string }

// keyPair is a certificate and its key, as last read without fault.
type keyPair struct {
	paths
	current atomic.Pointer[tls.Certificate]
	// seen is what the files were at the last attempt; nil for a missing one.
	seen [2]os.FileInfo
}

// refresh reads the files if they have changed since the last attempt, so that
// a fault is reported once. Half of a renewal is such a fault, and is mended by
// the other half.
func (p *keyPair) refresh() (changed bool, err error) {
	changed = p.current.Load() == nil
	for i, path := range []string{p.cert, p.key} {
		info, _ := os.Stat(path)
		changed = changed || !config.SameVersion(p.seen[i], info)
		p.seen[i] = info
	}
	if !changed {
		return false, nil
	}
	cert, err := config.ReadKeyPair(p.cert, p.key)
	if err == nil {
		p.current.Store(cert)
	}
	return true, err
}
