package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// uncache takes a folder's files out of the kernel's cache.
func uncache(dir string) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		file, err := os.Open(path)
		if errors.Is(err, fs.ErrNotExist) {
			return nil // The server has just deleted it.
		} else if err != nil {
			return err
		}
		defer file.Close()
		// Only clean pages can be dropped.
		return errors.Join(file.Sync(), unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
	})
}

// deviceReads counts the reads so far of the device that a folder is on.
func deviceReads(dir string) (reads int64, err error) {
	var stat unix.Stat_t
	if err := unix.Stat(dir, &stat); err != nil {
		return 0, err
	}
	text, err := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/stat", unix.Major(stat.Dev), unix.Minor(stat.Dev)))
	if err != nil {
		return 0, fmt.Errorf("%s is on no block device; set TMPDIR to a folder that is: %w", dir, err)
	}
	_, err = fmt.Sscan(string(text), &reads)
	return reads, err
}
