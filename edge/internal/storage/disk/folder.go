// Package disk keeps checksummed records in append-only segments on one device,
// and beside them its caller's notes and checkpoint. It knows nothing of what
// those mean, and keeps no index of the records. format.go describes the files.
package disk

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/covey-cdn/covey/internal/wait"
)

const (
	formatVersion = 2
	formatPrefix  = "covey-cache "

	formatFile    = "format"
	notesFile     = "purges"
	indexFile     = "index"
	tempSuffix    = ".tmp"
	segmentSuffix = ".log"
	labelsSuffix  = ".idx"

	// Those of version 1.
	stateFile        = "state"
	oldSegmentSuffix = ".seg"
)

// Reasons for which Open refuses a folder, leaving it untouched.
var (
	ErrBusy    = errors.New("in use by another process")
	ErrNewer   = errors.New("written by a newer Covey")
	ErrForeign = errors.New("holds files that are not Covey's")
)

// ErrCorrupt means that bytes on disk failed their check.
var ErrCorrupt = errors.New("checksum mismatch")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// IsFault tells a full, failing or stalled device from a folder that was badly chosen.
func IsFault(err error) bool {
	return IsFull(err) || errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EROFS) || errors.Is(err, ErrStalled)
}

// IsFull reports whether err comes from a lack of space.
func IsFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG)
}

// lock locks the folder itself, so that a refusal creates no file. The kernel lets go when the process dies.
func lock(folder *os.File) error {
	switch err := syscall.Flock(int(folder.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); {
	case errors.Is(err, syscall.EWOULDBLOCK):
		return ErrBusy
	case err != nil:
		return fmt.Errorf("lock: %w", err)
	}
	return nil
}

// Check tells whether Open would refuse a folder that exists, and changes nothing. It leaves a device that does not
// answer for Open to judge.
func Check(dir string) error { return check(dir, 5*time.Second) }

// check locks the folder last, or Open would find one that has stalled in use.
func check(dir string, patience time.Duration) error {
	var folder *os.File
	var err error
	surveyed := make(chan struct{})
	go func() {
		defer close(surveyed)
		if folder, err = os.Open(dir); err == nil {
			_, _, err = survey(folder)
		}
	}()
	if wait.Out(context.Background(), patience, surveyed) {
		return nil // The collector closes the folder, if it ever opens.
	}
	if folder == nil {
		return nil
	}
	defer folder.Close()
	if err = cmp.Or(lock(folder), err); IsRefusal(err) {
		return folderError(dir, err)
	}
	return nil
}

// IsRefusal reports whether err says that a folder is somebody else's.
func IsRefusal(err error) bool {
	return errors.Is(err, ErrBusy) || errors.Is(err, ErrNewer) || errors.Is(err, ErrForeign)
}

func folderError(dir string, err error) error { return fmt.Errorf("cache folder %s: %w", dir, err) }

// survey makes sure that a folder is ours. It returns its files, and its version or 0.
func survey(folder *os.File) (names []string, version int, err error) {
	if names, err = folder.Readdirnames(0); err != nil {
		return nil, 0, err
	}
	slices.Sort(names)
	text, err := os.ReadFile(filepath.Join(folder.Name(), formatFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, 0, err
	}
	_, _ = fmt.Sscanf(string(text), formatPrefix+"%d", &version) // stays 0 if garbled
	switch {
	case version > formatVersion:
		return nil, 0, fmt.Errorf("%w (format %d; this build reads up to format %d)", ErrNewer, version, formatVersion)
	case version > 0:
		return names, version, nil
	}
	for _, name := range names {
		if !isOurs(name) && name != "lost+found" {
			return nil, 0, fmt.Errorf("%w, such as %q", ErrForeign, name)
		}
	}
	return names, 0, nil
}

// adopt returns the folder's files. If its format file is lost or garbled,
// nothing else in it is trusted.
func (l *Log) adopt() ([]string, error) {
	names, version, err := survey(l.folder)
	if version == formatVersion || err != nil {
		return names, err
	}
	if version == 0 { // Without its notes the store keeps no record.
		if err := l.DropNotes(); err != nil {
			return nil, err
		}
	}
	write := func() error {
		return l.replaceFile(formatFile, func(f *os.File) error {
			_, err := fmt.Fprintf(f, "%s%d\n", formatPrefix, formatVersion)
			return err
		})
	}
	// A full disk gives up its oldest files for this one.
	for err = write(); IsFull(err) && len(names) > 0 && names[0] < formatFile; err = write() {
		if err := removeFile(l.path(names[0])); err != nil {
			return nil, err
		}
		names = names[1:]
	}
	return names, err
}

func isOurs(name string) bool {
	for _, suffix := range [...]string{segmentSuffix, oldSegmentSuffix, labelsSuffix} {
		if _, numbered := segmentNumber(name, suffix); numbered {
			return true
		}
	}
	return slices.Contains([]string{formatFile, notesFile, indexFile, stateFile}, strings.TrimSuffix(name, tempSuffix))
}

func segmentName(n uint32, suffix string) string { return fmt.Sprintf("%010d%s", n, suffix) }

func segmentNumber(name, suffix string) (uint32, bool) {
	n, err := strconv.ParseUint(strings.TrimSuffix(name, suffix), 10, 32)
	return uint32(n), err == nil && name == segmentName(uint32(n), suffix)
}

func (l *Log) path(name string) string { return filepath.Join(l.folder.Name(), name) }

func removeFile(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// replaceFile leaves the old or the new content, whenever the power fails.
func (l *Log) replaceFile(name string, write func(*os.File) error) error {
	temp := l.path(name + tempSuffix)
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err = l.hook(Write, f); err == nil {
		err = write(f)
	}
	if err == nil {
		err = l.sync(f)
	}
	if err = errors.Join(err, f.Close()); err != nil {
		return errors.Join(err, removeFile(temp))
	}
	if err := os.Rename(temp, l.path(name)); err != nil {
		return err
	}
	return l.sync(l.folder)
}

// Op is something that a log does to a file.
type Op uint8

// The operations. Synced follows a Sync that has succeeded.
const (
	Read Op = iota
	Write
	Sync
	Synced
)

// A Hook comes before each operation, and stands for a device in tests: it may wait, or fail.
// A log that has one finds nothing in the kernel's cache.
type Hook func(Op, *os.File) error

func (l *Log) hook(op Op, f *os.File) error {
	if l.options.Hook == nil {
		return nil
	}
	return l.options.Hook(op, f)
}

func (l *Log) sync(f *os.File) error {
	if err := l.hook(Sync, f); err != nil {
		return err
	}
	if err := f.Sync(); err != nil {
		return err
	}
	l.options.Steps.Add(1)
	return l.hook(Synced, f)
}

func (l *Log) writeAt(f *os.File, b []byte, offset int64) error {
	if err := l.hook(Write, f); err != nil {
		return err
	}
	if _, err := f.WriteAt(b, offset); err != nil {
		return err
	}
	l.options.Steps.Add(1)
	return nil
}

// Free returns how much of the device is free, and how much it has in all.
func (l *Log) Free() (free, total int64, err error) {
	var stat syscall.Statfs_t
	err = syscall.Statfs(l.folder.Name(), &stat)
	return int64(stat.Bavail * uint64(stat.Bsize)), int64(stat.Blocks * uint64(stat.Bsize)), err
}
