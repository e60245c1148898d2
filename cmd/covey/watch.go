package main

import (
	"os"
	"time"

	"github.com/covey-cdn/covey/internal/config"
)

// watchInterval is how often the configuration file is looked at. Polling also
// sees the symbolic links that Kubernetes swaps.
const watchInterval = time.Second

// watchedFile tells when a file has changed.
type watchedFile struct {
	path         string
	loaded, seen os.FileInfo // nil if it was missing
}

func watch(path string) *watchedFile {
	info, _ := os.Stat(path)
	return &watchedFile{path: path, loaded: info, seen: info}
}

// changed reports each change once, and only when two looks in a row agree:
// half of a file that is being written can be a valid configuration.
func (w *watchedFile) changed() bool {
	before := w.seen
	w.seen, _ = os.Stat(w.path)
	if !config.SameVersion(before, w.seen) || config.SameVersion(w.loaded, w.seen) {
		return false
	}
	w.loaded = w.seen
	return true
}
