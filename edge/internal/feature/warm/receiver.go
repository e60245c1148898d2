package warm

import (
	"bytes"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/placement"
)

const (
	// maxPart is the most of a body that goes in one message.
	maxPart = 256 << 10
	// maxScanned is as much of a body as a scan reads.
	maxScanned = 512 << 10
)

var errEnough = errors.New("the rest of the body is not needed")

// receiver stands in for a client. It takes a body only as far as the cache, a scan or the caller needs it.
type receiver struct {
	in     *api.WarmRequest
	send   func(*api.WarmResponse) error
	result *request.Result
	header http.Header

	// scans is set for a document or stylesheet whose objects are asked for, and start has its first bytes.
	scans               bool
	start               []byte
	hadEnough, tooLarge bool
}

func (w *receiver) Header() http.Header { return w.header }

func (w *receiver) WriteHeader(status int) {
	// A site that answers every path with its page would otherwise name ever deeper objects by their relative URLs.
	isPage := w.in.Page == "" || placement.Name(w.in.Page) == placement.Name(w.in.Url)
	w.scans = w.in.FindObjects && status == http.StatusOK && (isPage && strings.Contains(w.mediaType(), "html") || w.mediaType() == "text/css")
}

func (w *receiver) mediaType() string { return httpcache.MediaType(w.header.Get("Content-Type")) }

func (w *receiver) passesBody() bool { return w.in.BodyLimit > 0 && w.result.Status == http.StatusOK }

// FlushError ends a stream that nobody needs, without waiting for its first bytes.
func (w *receiver) FlushError() error {
	if w.hadEnough = !kept(w.result) && !w.passesBody() && (!w.scans || len(w.start) == maxScanned); w.hadEnough {
		return errEnough
	}
	return nil
}

func (w *receiver) Write(p []byte) (int, error) {
	if err := w.FlushError(); err != nil {
		return 0, err
	}
	if w.scans {
		w.start = append(w.start, p[:min(len(p), maxScanned-len(w.start))]...)
	}
	if !w.passesBody() {
		return len(p), nil
	}
	if w.tooLarge = w.result.Sent+int64(len(p)) > w.in.BodyLimit; w.tooLarge {
		return 0, errEnough
	}
	for part := range slices.Chunk(p, maxPart) {
		if err := w.send(&api.WarmResponse{Body: bytes.Clone(part)}); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}
