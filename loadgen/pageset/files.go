package pageset

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/covey-cdn/covey/loadgen/internal/accesslog"
	"github.com/covey-cdn/covey/loadgen/internal/input"
)

// file is one opened input.
type file struct {
	name   string
	text   *bufio.Reader
	format format
	// size is the number of bytes as stored, or 0 if unknown.
	size int64
}

// unreadable is the error of a file of which nothing was used.
type unreadable struct{ error }

func (u unreadable) Unwrap() error { return u.error }

var errEmpty = errors.New("empty")

// eachFile reads the source's files, and those below its folders in name order.
func eachFile(source Source, read func(file) error) error {
	if len(source.Paths) == 0 {
		return errors.New("nothing to read")
	}
	if err := accesslog.CheckFields(source.Fields); err != nil {
		return err
	}
	paths := expand(source.Paths)
	for _, path := range paths {
		var err error
		if info, statErr := os.Stat(path); statErr == nil && info.IsDir() && path != input.Stdin {
			err = eachInFolder(source, path, read)
		} else {
			err = readFile(source, path, read)
		}
		// Just after rotation, the newest of several logs is empty.
		if errors.Is(err, errEmpty) && len(paths) > 1 {
			source.notef("skipped %v", err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// expand matches the patterns that no shell has, as in --log=access.log*.
func expand(paths []string) []string {
	var all []string
	for _, path := range paths {
		matches, _ := filepath.Glob(path)
		if _, err := os.Stat(path); err == nil || len(matches) == 0 {
			matches = []string{path}
		}
		all = append(all, matches...)
	}
	return all
}

// eachInFolder passes over hidden files in silence and unreadable ones with a
// note: nobody asked for those by name, and a crawl always has a few.
func eachInFolder(source Source, folder string, read func(file) error) error {
	var used int
	// The separator makes the walk follow a folder that is a symbolic link.
	root := folder + string(filepath.Separator)
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == root {
			return err
		}
		hidden := strings.HasPrefix(entry.Name(), ".")
		if hidden && entry.IsDir() {
			return fs.SkipDir
		}
		if hidden || !isRegular(path) {
			return nil
		}
		err = readFile(source, path, read)
		if _, skip := errors.AsType[unreadable](err); skip {
			source.notef("skipped %v", err)
			return nil
		}
		used++
		return err
	})
	if err == nil && used == 0 {
		return fmt.Errorf("%s: no readable file in this folder", folder)
	}
	return err
}

func isRegular(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

func readFile(source Source, path string, read func(file) error) error {
	opened, err := input.Open(path, source.Stdin)
	if err != nil {
		return unreadable{err}
	}
	defer opened.Close()
	f := file{name: opened.Name, size: opened.Size}
	if f.text, err = input.Text(opened); err == nil {
		f.format, err = detect(f.text, len(source.Fields) > 0)
	}
	if err != nil {
		return unreadable{fmt.Errorf("%s: %w", f.name, err)}
	}
	return read(f)
}

// describe names a list of paths in a message.
func describe(paths []string) string {
	if len(paths) > 1 {
		return fmt.Sprintf("%s and %d more", input.Name(paths[0]), len(paths)-1)
	}
	return input.Name(paths[0])
}
