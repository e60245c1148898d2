package edge

import (
	"fmt"
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

func (x *exchange) sendWhole() step {
	body, err := x.openBody(httpcache.Span{Length: x.entry.TotalSize})
	if err != nil {
		return x.undeliverable(httpcache.ForwardPartial, err)
	}
	x.entryHeader()
	return x.send(int(x.entry.Status), body, httpcache.Span{Length: x.entry.TotalSize})
}

// send sends the header as it stands and a span of a body, which it compresses as x.compressAs says if it can.
func (x *exchange) send(status int, body fill.Body, span httpcache.Span) step {
	if x.compressAs != httpcache.Identity {
		if stream := x.edge.codec.Stream(x, x.compressAs); stream != nil {
			defer stream.Release()
			store.SetCoding(x.w.Header(), x.compressAs, -1)
			x.sendHeader(status)
			return x.ended(body.WriteRange(stream, span), stream.Finish)
		}
	}
	if x.sendHeader(status); x.Method == http.MethodHead || body == nil {
		return nil
	}
	return x.ended(body.WriteRange(x, span), nil)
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

func (x *exchange) sendNotModified() step {
	h := x.entryHeader()
	if x.compressAs != httpcache.Identity {
		store.SetCoding(h, x.compressAs, -1)
	}
	httpcache.TrimForNotModified(h)
	x.sendHeader(http.StatusNotModified)
	return nil
}

// matchCoding replaces x.entry with the coding that the client wants.
func (x *exchange) matchCoding() error {
	if x.streaming {
		if whole := x.flight.Whole(); whole != nil {
			x.entry, x.streaming = whole, false
		}
	}
	held, wanted := x.entry.Coding(), x.WantedCoding(x.entry)
	acceptable := x.Accepted[held] > 0
	if wanted == held {
		return nil
	}
	if x.streaming {
		if held == httpcache.Identity {
			x.compressAs = wanted
		}
		if acceptable {
			return nil
		}
		whole, err := x.flight.WaitWhole(x.r.Context())
		if err != nil {
			return err
		}
		x.entry, x.streaming = whole, false
	}
	recoded, err := x.edge.codec.Recode(x.entry, wanted, x.Page)
	if err == nil {
		x.entry = recoded
	} else if !acceptable {
		return fmt.Errorf("%w: %w", store.ErrUnusable, err)
	}
	return nil
}
