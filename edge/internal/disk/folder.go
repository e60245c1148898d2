// Package disk keeps checksummed records in a bounded ring of append-only
// files, and one small state file beside them. It knows nothing of what the
// records mean, and keeps no index of them. format.go describes the files.
package disk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

const (
	formatVersion = 1
	formatPrefix  = "covey-cache "

	formatFile    = "format"
	stateFile     = "state"
	tempSuffix    = ".tmp"
	segmentSuffix = ".seg"
	labelsSuffix  = ".idx"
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

// IsFault tells a full or failing device from a folder that was badly chosen.
func IsFault(err error) bool {
	return IsFull(err) || errors.Is(err, syscall.EIO) || errors.Is(err, syscall.EROFS)
}

// IsFull reports whether err comes from a lack of space.
func IsFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG)
}

// lockFolder locks the folder itself, so that a refusal creates no file. The
// kernel lets go when the process dies.
func lockFolder(dir string) (*os.File, error) {
	folder, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(folder.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		folder.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, ErrBusy
		}
		return nil, fmt.Errorf("lock: %w", err)
	}
	return folder, nil
}

// Check tells whether Open would refuse a folder that exists, and changes nothing.
func Check(dir string) error {
	folder, err := lockFolder(dir)
	if err == nil {
		_, _, err = survey(folder)
		folder.Close()
	}
	if errors.Is(err, ErrBusy) || errors.Is(err, ErrNewer) || errors.Is(err, ErrForeign) {
		return folderError(dir, err)
	}
	return nil
}

func folderError(dir string, err error) error { return fmt.Errorf("cache folder %s: %w", dir, err) }

// survey makes sure that a folder is ours. It returns its files, and whether it has our format.
func survey(folder *os.File) (names []string, formatted bool, err error) {
	if names, err = folder.Readdirnames(0); err != nil {
		return nil, false, err
	}
	text, err := os.ReadFile(filepath.Join(folder.Name(), formatFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, false, err
	}
	var version int
	_, _ = fmt.Sscanf(string(text), formatPrefix+"%d", &version) // stays 0 if garbled
	switch {
	case version == formatVersion:
		return names, true, nil
	case version > formatVersion:
		return nil, false, fmt.Errorf("%w (format %d; this build reads format %d)", ErrNewer, version, formatVersion)
	}
	for _, name := range names {
		if !isOurs(name) && name != "lost+found" {
			return nil, false, fmt.Errorf("%w, such as %q", ErrForeign, name)
		}
	}
	return names, false, nil
}

// adopt returns the folder's files. If its format file is lost or garbled,
// nothing else in it is trusted.
func (l *Log) adopt() ([]string, error) {
	names, formatted, err := survey(l.folder)
	if formatted || err != nil {
		return names, err
	}
	// Without its state the store keeps no record.
	if err := removeFile(l.path(stateFile)); err != nil {
		return nil, err
	}
	return names, l.replaceFile(formatFile, fmt.Appendf(nil, "%s%d\n", formatPrefix, formatVersion))
}

func isOurs(name string) bool {
	_, segment := segmentNumber(name, segmentSuffix)
	_, labels := segmentNumber(name, labelsSuffix)
	name = strings.TrimSuffix(name, tempSuffix)
	return segment || labels || name == formatFile || name == stateFile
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
func (l *Log) replaceFile(name string, content []byte) error {
	temp := l.path(name + tempSuffix)
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(content)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(temp, l.path(name)); err != nil {
		return err
	}
	return l.folder.Sync()
}

// SaveState replaces the state durably. Calls must not overlap.
func (l *Log) SaveState(state []byte) error {
	sum := binary.LittleEndian.AppendUint32(nil, crc32.Checksum(state, castagnoli))
	return l.replaceFile(stateFile, append(sum, state...))
}

// LoadState returns what SaveState last saved.
func (l *Log) LoadState() ([]byte, error) {
	b, err := os.ReadFile(l.path(stateFile))
	if err != nil {
		return nil, err
	}
	if len(b) < 4 || binary.LittleEndian.Uint32(b) != crc32.Checksum(b[4:], castagnoli) {
		return nil, fmt.Errorf("%s: %w", stateFile, ErrCorrupt)
	}
	return b[4:], nil
}
