// Package input reads files as people save them: compressed or not, in UTF-8
// or UTF-16, with or without a byte-order mark, with any line ending.
package input

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Stdin is the path that stands for standard input.
const Stdin = "-"

const bufferSize = 64 << 10

// maxBytes is the limit of one input, as stored and as text.
const maxBytes = 8 << 30

var errTooLarge = fmt.Errorf("larger than the limit of %s", humanize.IBytes(maxBytes))

// File is an open input.
type File struct {
	io.ReadCloser
	// Name is what to call it in messages.
	Name string
	// Size is its length as stored, or 0 if unknown.
	Size int64
}

// Name returns what to call a path in messages.
func Name(path string) string {
	if path == Stdin {
		return "standard input"
	}
	return path
}

// Open opens a file, or stdin if path is Stdin.
func Open(path string, stdin io.Reader) (*File, error) {
	if path == Stdin {
		return &File{ReadCloser: io.NopCloser(stdin), Name: Name(path)}, nil
	}
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s: %w", path, errors.Unwrap(err))
	case info.IsDir():
		return nil, fmt.Errorf("%s: a folder, not a file", path)
	case info.Size() > maxBytes:
		return nil, fmt.Errorf("%s: %w", path, errTooLarge)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	return &File{ReadCloser: file, Name: path, Size: info.Size()}, nil
}

// bounded fails once more than maxBytes have come through.
type bounded struct {
	io.Reader
	read int64
}

func (b *bounded) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	if b.read += int64(n); b.read > maxBytes {
		return 0, errTooLarge
	}
	return n, err
}

// Text returns the content of r as UTF-8 without a byte-order mark.
func Text(r io.Reader) (*bufio.Reader, error) {
	buffered := bufio.NewReaderSize(r, bufferSize)
	buffered, err := decompressed(buffered)
	if err != nil {
		return nil, err
	}
	head, err := Head(buffered, 4)
	if err != nil {
		return nil, err
	}
	decoder := unicode.BOMOverride(unmarkedEncoding(head).NewDecoder())
	return bufio.NewReaderSize(transform.NewReader(&bounded{Reader: buffered}, decoder), bufferSize), nil
}

// Head returns up to n bytes from the start of r, without consuming them.
func Head(r *bufio.Reader, n int) ([]byte, error) {
	head, err := r.Peek(n)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return head, err
}

// unmarkedEncoding recognises UTF-16 without a byte-order mark. Every format
// we read begins in ASCII, which leaves every other byte zero.
func unmarkedEncoding(head []byte) encoding.Encoding {
	switch {
	case len(head) < 4:
	case head[0] != 0 && head[1] == 0 && head[2] != 0 && head[3] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case head[0] == 0 && head[1] != 0 && head[2] == 0 && head[3] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return encoding.Nop
}

// Lines calls each for every line of text that is not blank, trimmed, with its
// number. The line is valid only during the call. An error, each's included,
// comes back prefixed with the name and the line number.
func Lines(text io.Reader, name string, maxLine int, each func(line []byte, number int) error) error {
	return LinesSkipping(text, name, maxLine, each, nil)
}

// maxSkipped is how far the end of a line that is too long is looked for.
const maxSkipped = 256 << 20

// LinesSkipping is Lines that passes over a line longer than maxLine, and tells
// tooLong its number. If tooLong is nil, such a line is an error.
func LinesSkipping(text io.Reader, name string, maxLine int, each func(line []byte, number int) error, tooLong func(number int)) error {
	splitter := new(lineSplitter)
	if tooLong != nil {
		splitter.skipAt = maxLine
	}
	scanner := bufio.NewScanner(text)
	scanner.Buffer(make([]byte, min(bufferSize, maxLine)), maxLine)
	scanner.Split(splitter.split)
	number := 0
	for scanner.Scan() {
		if scanner.Err() != nil {
			break // The scanner hands out the part of a line before a read error.
		}
		number++
		if splitter.skipped > 0 {
			splitter.skipped = 0
			tooLong(number)
			continue
		}
		// Files that were joined keep their byte-order marks.
		line := bytes.TrimSpace(bytes.TrimPrefix(scanner.Bytes(), []byte("\ufeff")))
		if len(line) == 0 || string(line) == DOSEndOfFile {
			continue
		}
		if err := each(line, number); err != nil {
			return fmt.Errorf("%s:%d: %w", name, number, err)
		}
	}
	switch err := scanner.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return fmt.Errorf("%s:%d: line is longer than the limit of %s", name, number+1, humanize.IBytes(uint64(maxLine)))
	case err != nil:
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

// DOSEndOfFile ends files that some Windows tools have joined.
const DOSEndOfFile = "\x1a"

// lineSplitter ends a line at LF, CRLF or a lone CR.
type lineSplitter struct {
	// searched keeps a long line that arrives in small reads from being
	// searched again after each.
	searched int
	// A line that reaches skipAt bytes is dropped, and skipped counts them.
	skipAt, skipped int
}

func (s *lineSplitter) split(data []byte, atEOF bool) (advance int, line []byte, err error) {
	end := s.searched
	for end < len(data) && data[end] != '\n' && data[end] != '\r' {
		end++
	}
	rest := data[end:]
	switch {
	case s.skipped > maxSkipped:
		return 0, nil, bufio.ErrTooLong
	case s.skipAt > 0 && len(data) >= s.skipAt && (len(rest) == 0 || string(rest) == "\r"):
		s.searched, s.skipped = 0, s.skipped+end
		return end, nil, nil
	case s.skipped > 0 && atEOF && len(data) == 0:
		return 0, []byte{}, nil
	}
	if len(data) == 0 || !atEOF && (len(rest) == 0 || string(rest) == "\r") {
		s.searched = end
		return 0, nil, nil
	}
	s.searched = 0
	if bytes.HasPrefix(rest, []byte("\r\n")) {
		return end + 2, data[:end], nil
	}
	return min(end+1, len(data)), data[:end], nil
}

// EscapeInvalid spells each byte that is not UTF-8 as in a URL. A JSON decoder
// would turn them all into one character, and so different URLs into one.
func EscapeInvalid(text []byte) (escaped []byte, changed bool) {
	if utf8.Valid(text) {
		return text, false
	}
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		if r == utf8.RuneError && size == 1 {
			escaped = fmt.Appendf(escaped, "%%%02X", text[0])
		} else {
			escaped = append(escaped, text[:size]...)
		}
		text = text[size:]
	}
	return escaped, true
}
