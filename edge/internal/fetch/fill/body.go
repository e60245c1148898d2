package fill

import (
	"io"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// A Body is a response's body, wherever that is: in memory, on disk, arriving, in slices or at a peer.
type Body interface {
	// WriteRange writes a span as its bytes become available. A negative length is all of an unknown size.
	// A body that is only passing through can be written once, and whole.
	WriteRange(w Writer, span httpcache.Span) error
}

// Writer is where a reader's bytes go. It is flushed whenever the reader must wait for more.
type Writer interface {
	io.Writer
	Flush() error
}
