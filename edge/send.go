package edge

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"mime/multipart"
	"net/http"
	"net/textproto"
	"strconv"
	"sync"

	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
)

var errClientWrite = errors.New("writing to the client")

// Write sends part of the body to the client.
func (x *exchange) Write(p []byte) (int, error) {
	n, err := x.w.Write(p)
	x.sent += int64(n)
	if err != nil {
		err = fmt.Errorf("%w: %w", errClientWrite, err)
	}
	return n, err
}

// Flush lets the client see what has been written.
func (x *exchange) Flush() error {
	if err := http.NewResponseController(x.w).Flush(); err != nil {
		return fmt.Errorf("%w: %w", errClientWrite, err)
	}
	return nil
}

// sendHeader adds the edge's own fields to x.w's, and sends them. If there is a slot, it saves an allocation.
func (x *exchange) sendHeader(status int, slot []string) {
	h := x.w.Header()
	member := make([]byte, 0, 128)
	for _, earlier := range h["Cache-Status"] {
		member = append(append(member, earlier...), ", "...)
	}
	h["Cache-Status"] = append(slot[:0], string(x.appendStatus(member, x.edge.cacheName)))
	if home := x.edge.steeredAltSvc(&x.request); home != "" {
		h["Alt-Svc"] = []string{home}
	}
	if x.rule != nil && !x.fromPeer {
		for _, name := range x.rule.RemoveHeaders {
			delete(h, name)
		}
		for name, value := range x.rule.SetHeaders {
			h[name] = []string{value}
		}
	}
	if _, typed := h["Content-Type"]; !typed {
		h["Content-Type"] = nil // Otherwise the server would guess one.
	}
	x.status = status
	x.w.WriteHeader(status)
}

// entryHeader sets x.entry's fields in the response's header. It returns that, and a slot for sendHeader.
func (x *exchange) entryHeader() (http.Header, []string) {
	h := x.w.Header()
	spare := headOf(x.entry).CopyTo(h, 2)
	now := x.now
	if !x.cache.Hit {
		now = store.Now()
	}
	// Age implies that the origin did not just say this (RFC 9111 §5.1).
	if age := httpcache.AgeSeconds(now.Sub(x.entry.Birth)); age > 0 || x.cache.Hit {
		spare[0] = strconv.FormatInt(age, 10)
		h["Age"] = spare[:1:1]
	}
	maps.Copy(h, x.own)
	return h, spare[1:]
}

func (x *exchange) sendWhole() step {
	h, slot := x.entryHeader()
	if x.compressAs != httpcache.Identity {
		if stream := x.edge.recoder.codec.Stream(x, x.compressAs); stream != nil {
			defer stream.Release()
			setCoding(h, x.compressAs, -1)
			x.sendHeader(int(x.entry.Status), slot)
			return x.ended(x.copyBody(stream, httpcache.Span{Length: x.entry.TotalSize}), stream.Finish)
		}
	}
	x.sendHeader(int(x.entry.Status), slot)
	if x.method == http.MethodHead {
		return nil
	}
	return x.ended(x.copyBody(x, httpcache.Span{Length: x.entry.TotalSize}), nil)
}

// ended is the last step of a response with a body. If all went well, finish may add the last bytes.
func (x *exchange) ended(err error, finish func() error) step {
	if err == nil && finish != nil {
		err = finish()
	}
	if err != nil {
		return x.abort(err)
	}
	return nil
}

// copyBody writes a span of x.entry's body, from wherever that is. A negative length is all of an unknown size.
func (x *exchange) copyBody(w fill.Writer, span httpcache.Span) error {
	switch {
	case span.Length == 0:
		return nil
	case has(x.entry, flagSliced):
		return x.copySlices(w, span)
	case !x.streaming:
		defer x.edge.fills.Lend(x.entry).Return()
		_, err := w.Write(x.entry.Body[span.Start:span.End()])
		return err
	}
	err := x.flight.Copy(x.r.Context(), w, span.Start, span.Length)
	if errors.Is(err, fill.ErrOutgrown) {
		return x.copyOutgrown(w)
	}
	return err
}

func (x *exchange) sendNotModified() step {
	h, slot := x.entryHeader()
	if x.compressAs != httpcache.Identity {
		setCoding(h, x.compressAs, -1)
	}
	httpcache.TrimForNotModified(h)
	x.sendHeader(http.StatusNotModified, slot)
	return nil
}

// spans returns the parts of x.entry's body to send, and whether they are what a Range asked for.
func (x *exchange) spans() (spans []httpcache.Span, partial bool) {
	total := x.entry.TotalSize
	if x.ranged && total > 0 && httpcache.RangeApplies(x.fields, int(x.entry.Status), headOf(x.entry)) {
		if ranges := httpcache.ParseRanges(httpcache.Value(x.fields, "Range")); ranges != nil {
			return ranges.Resolve(total), true
		}
	}
	return []httpcache.Span{{Length: total}}, false
}

func unsatisfiedRange(entry *store.Entry) string {
	return "bytes */" + strconv.FormatInt(entry.TotalSize, 10)
}

func (x *exchange) sendUnsatisfiable() step {
	if x.mayHaveGrown() {
		return askBeyondEnd
	}
	h := x.w.Header()
	h.Set("Content-Range", unsatisfiedRange(x.entry))
	h.Set("Content-Length", "0")
	x.sendHeader(http.StatusRequestedRangeNotSatisfiable, nil)
	return nil
}

func (x *exchange) sendRanges(spans []httpcache.Span) step {
	h, slot := x.entryHeader()
	total := x.entry.TotalSize
	if len(spans) == 1 {
		h.Set("Content-Range", spans[0].ContentRange(total))
		setLength(h, http.StatusPartialContent, spans[0].Length)
		x.sendHeader(http.StatusPartialContent, slot)
		return x.ended(x.copyBody(x, spans[0]), nil)
	}

	parts, contentType := multipart.NewWriter(x), h["Content-Type"]
	h.Set("Content-Type", "multipart/byteranges; boundary="+parts.Boundary())
	delete(h, "Content-Length")
	delete(h, "Content-Range")
	x.sendHeader(http.StatusPartialContent, slot)
	for _, span := range spans {
		// A part's bytes are written straight to the client, as the part's own writer would.
		_, err := parts.CreatePart(textproto.MIMEHeader{"Content-Type": contentType, "Content-Range": {span.ContentRange(total)}})
		if err == nil {
			err = x.copyBody(x, span)
		}
		if err != nil {
			return x.abort(err)
		}
	}
	return x.ended(nil, parts.Close)
}

// copyFlushing writes a body to w as it arrives. Size, if not negative, spares the flush after the last byte.
func copyFlushing(w fill.Writer, body io.Reader, size int64) error {
	if hop, fromHolder := body.(*resumable); fromHolder {
		return hop.copyTo(w)
	}
	buffer := copyBuffers.Get().(*copyBuffer)
	defer copyBuffers.Put(buffer)
	for {
		n, readErr := body.Read(buffer[:])
		if n > 0 {
			size -= int64(n)
			_, err := w.Write(buffer[:n])
			if err == nil && size != 0 && readErr == nil {
				err = w.Flush()
			}
			if err != nil {
				return err
			}
		}
		if readErr == io.EOF { // An error that wraps EOF is a broken connection, not the end
			return nil
		}
		if readErr != nil {
			return readErr
		}
	}
}

type copyBuffer [32 << 10]byte

var copyBuffers = sync.Pool{New: func() any { return new(copyBuffer) }}
