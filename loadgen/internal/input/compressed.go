package input

import (
	"bufio"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"regexp"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

// maxWindow bounds the memory that a zstd header can ask for. It is the zstd command's own limit.
const maxWindow = 128 << 20

var compressions = []struct {
	name string
	// magic matches the first bytes, in hexadecimal.
	magic *regexp.Regexp
	open  func(io.Reader) (io.Reader, error)
}{
	{"gzip", regexp.MustCompile(`^1f8b`), func(r io.Reader) (io.Reader, error) { return gzip.NewReader(r) }},
	{"zstd", regexp.MustCompile(`^(28b52ffd|5.2a4d18)`), func(r io.Reader) (io.Reader, error) {
		// Without concurrency, the decoder has nothing to close.
		return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
	}},
	{"xz", regexp.MustCompile(`^fd377a585a00`), func(r io.Reader) (io.Reader, error) { return xz.NewReader(r) }},
	{"bzip2", regexp.MustCompile(`^425a683[1-9](3141|1772)`), func(r io.Reader) (io.Reader, error) { return bzip2.NewReader(r), nil }},
}

// decompressed returns the content of r, which may be plain.
func decompressed(r *bufio.Reader) (*bufio.Reader, error) {
	const tarMagicAt = 257
	head, err := Head(r, 6)
	if err != nil {
		return nil, err
	}
	magic := fmt.Sprintf("%x", head)
	for _, c := range compressions {
		if !c.magic.MatchString(magic) {
			continue
		}
		plain, err := c.open(r)
		if err != nil {
			return nil, fmt.Errorf("damaged %s data: %w", c.name, err)
		}
		r = bufio.NewReaderSize(namedErrors{plain, c.name}, bufferSize)
		break
	}
	if head, err = Head(r, tarMagicAt+len("ustar")); err != nil {
		return nil, err
	}
	// Parts of an archive would pass for lines of a log.
	if len(head) > tarMagicAt && (string(head[tarMagicAt:]) == "ustar" && head[tarMagicAt-1] == 0) || len(head) > 4 && string(head[:4]) == "PK\x03\x04" {
		return nil, errors.New("a tar or zip archive; unpack it first")
	}
	return r, nil
}

// namedErrors keeps a cut-off archive from looking like cut-off text.
type namedErrors struct {
	io.Reader
	name string
}

func (e namedErrors) Read(p []byte) (int, error) {
	n, err := e.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = fmt.Errorf("damaged %s data: %w", e.name, err)
	}
	return n, err
}
