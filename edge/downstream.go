package edge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/feature/pages"
	"github.com/covey-cdn/covey/edge/internal/request"
)

// downstream is the side of an exchange that faces its client, which may be another edge.
type downstream struct {
	w http.ResponseWriter
	r *http.Request

	request *request.Request
	result  *request.Result
	views   *pages.Views
	// awaitedHints is an inquiry whose hints the client has not had yet.
	awaitedHints *pages.Inquiry
	// saidWorking is set once the entry edge knows that this one is alive.
	saidWorking bool
}

var errClientWrite = errors.New("writing to the client")

func clientError(err error) error {
	if err != nil {
		return fmt.Errorf("%w: %w", errClientWrite, err)
	}
	return nil
}

// Write sends part of the body to the client.
func (d *downstream) Write(p []byte) (int, error) {
	n, err := d.w.Write(p)
	d.result.Sent += int64(n)
	return n, clientError(err)
}

// Flush lets the client see what has been written.
func (d *downstream) Flush() error { return clientError(http.NewResponseController(d.w).Flush()) }

// SendsFiles is true of cleartext HTTP/1, the one way to a client on which the kernel has nothing to frame or encrypt.
func (d *downstream) SendsFiles() bool {
	_, can := d.w.(io.ReaderFrom)
	return can && d.r.ProtoMajor == 1 && d.r.TLS == nil
}

// SendFile is Write for part of a file.
func (d *downstream) SendFile(f *os.File, offset, size int64) (int64, error) {
	n, err := d.w.(io.ReaderFrom).ReadFrom(io.NewSectionReader(f, offset, size))
	if d.result.Sent += n; err == nil && n < size {
		err = io.ErrUnexpectedEOF
	}
	return n, clientError(err)
}

// Context ends when the client leaves.
func (d *downstream) Context() context.Context { return d.r.Context() }

// SayWorking tells the entry edge, once, that this request is waiting for the origin.
func (d *downstream) SayWorking() {
	if d.request.Hopped() && !d.saidWorking && d.result.Status == 0 {
		d.saidWorking = true
		peer.SayWorking(d.w)
	}
}

// closeOnLeave closes a fill's body if the client leaves before stop is called, as that would not end it.
func (d *downstream) closeOnLeave(body io.Closer) (stop func() bool) {
	return context.AfterFunc(d.Context(), func() { body.Close() })
}
