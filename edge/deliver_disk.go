package edge

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// copyStored writes a span of x.entry's body. If that is on a disk which fails or stalls, the rest comes from the origin.
func (x *exchange) copyStored(w fill.Writer, span httpcache.Span) error {
	err := x.edge.store.WriteBody(w, x.entry, span.Start, span.Length)
	failed, ofDisk := errors.AsType[*store.ReadError](err)
	if !ofDisk || x.Demands.OnlyIfCached {
		return err
	}
	req := x.SharedRequest()
	httpcache.DropConditions(req.Header)
	body, err := x.resume(req, int(x.entry.Status), x.entry.OriginalHead(), -1, fill.Prefix{})
	if err == nil {
		err = x.entry.ResumeBody(w, body, span.Start+failed.Sent, span.Length-failed.Sent)
	}
	if err != nil {
		return fmt.Errorf("%w, and then %w", failed, err)
	}
	return nil
}

// SendsFiles is true of cleartext HTTP/1, the one way to a client on which the kernel has nothing to frame or encrypt.
func (x *exchange) SendsFiles() bool {
	_, can := x.w.(io.ReaderFrom)
	return can && x.r.ProtoMajor == 1 && x.r.TLS == nil
}

// SendFile is Write for part of a file.
func (x *exchange) SendFile(f *os.File, offset, size int64) (int64, error) {
	n, err := x.w.(io.ReaderFrom).ReadFrom(io.NewSectionReader(f, offset, size))
	if x.Sent += n; err == nil && n < size {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		err = fmt.Errorf("%w: %w", errClientWrite, err)
	}
	return n, err
}
