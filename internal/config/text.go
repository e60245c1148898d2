package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	maxFileSize   = 8 * MiB
	maxSecretSize = 4 * KiB
)

var errNotText = errors.New("not UTF-8 or UTF-16 text")

// readText returns a file as UTF-8 with \n line ends, however an editor saved
// it. Bytes that are not text become U+FFFD. Its errors leave the path out.
func readText(path string, limit Size) (string, error) {
	data, err := readBytes(path, limit)
	if err != nil {
		return "", err
	}
	return decodeText(data)
}

func readBytes(path string, limit Size) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, withoutPath(err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	if err != nil {
		return nil, withoutPath(err)
	}
	if Size(len(data)) > limit {
		return nil, fmt.Errorf("larger than the limit of %s", limit)
	}
	return data, nil
}

func decodeText(data []byte) (string, error) {
	// Without a byte-order mark, UTF-16 shows in its first character, which is ASCII.
	unmarked := unicode.UTF8
	switch bytes.IndexByte(data[:min(2, len(data))], 0) {
	case 0:
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case 1:
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	data, _, err := transform.Bytes(unicode.BOMOverride(unmarked.NewDecoder()), data)
	text := strings.ToValidUTF8(string(data), "\ufffd")
	if err != nil || strings.Contains(text, "\x00") {
		return "", errNotText
	}
	// A no-break space comes with text pasted from a web page.
	return strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ", "\ufeff", "").Replace(text), nil
}

func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}

// ReadSecret reads a credential from a file, without the space around it.
func ReadSecret(path string) (Secret, error) {
	text, err := readText(path, maxSecretSize)
	text = strings.TrimSpace(text)
	switch {
	case err != nil:
		return "", fmt.Errorf("%s: %w", path, err)
	case text == "":
		return "", fmt.Errorf("%s is empty", path)
	case strings.ContainsAny(text, "\n\ufffd"):
		return "", fmt.Errorf("%s must hold one line of text, as `openssl rand -hex 32` prints", path)
	}
	return Secret(text), nil
}

// SameVersion reports whether a file was unchanged between two looks. Nil stands for a missing one.
func SameVersion(a, b os.FileInfo) bool {
	if a == nil || b == nil {
		return a == b
	}
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime()) && a.Mode() == b.Mode()
}
