package edge

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"golang.org/x/sync/singleflight"

	"github.com/covey-cdn/covey/edge/internal/codec"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
)

// minCompressed is the size below which compression saves less than its fields cost.
const minCompressed = 256

// recoder makes each coding of a response once, however many ask for it at the same time.
type recoder struct {
	codec    *codec.Codec
	underWay singleflight.Group
}

// wantedCoding is the coding in which the request should get an entry.
func (q *request) wantedCoding(entry *store.Entry) httpcache.Coding {
	held := codingOf(entry)
	tiny := held == httpcache.Identity && entry.TotalSize >= 0 && entry.TotalSize < minCompressed
	if !has(entry, flagRecodable) || q.accepted[held] > 0 && (tiny || q.demands.NoTransform || !q.site.Compress) {
		return held
	}
	return q.accepted.Best()
}

// matchCoding replaces x.entry with the coding that the client wants.
func (x *exchange) matchCoding() error {
	if x.streaming {
		if whole := x.flight.Whole(); whole != nil {
			x.entry, x.streaming = whole, false
		}
	}
	held, wanted := codingOf(x.entry), x.wantedCoding(x.entry)
	acceptable := x.accepted[held] > 0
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
	recoded, err := x.edge.recode(x.entry, wanted, x.page)
	if err == nil {
		x.entry = recoded
	} else if !acceptable {
		return fmt.Errorf("%w: %w", errUnusable, err)
	}
	return nil
}

// recode returns an entry in another coding, and stores that beside it.
func (e *Edge) recode(source *store.Entry, coding httpcache.Coding, page uint64) (*store.Entry, error) {
	partition, selector := splitVariant(source.Variant)
	key := store.Key{Name: source.Name, Variant: variantFor(partition, selector, coding)}
	// Only the stored entry itself can stand for others: one that is not may be a single user's.
	if e.store.Get(source.Key) != source {
		return e.recoded(source, key, coding)
	}
	flightKey := key.Name + " " + key.Variant + " " + strconv.FormatInt(int64(source.FetchBegan), 36)
	made, err, _ := e.recoder.underWay.Do(flightKey, func() (any, error) {
		if done := e.store.Get(key); done != nil && done.FetchBegan == source.FetchBegan {
			return done, nil
		}
		draft, err := e.recoded(source, key, coding)
		if err != nil {
			e.stopRecoding(source, page)
			return nil, err
		}
		if stored, err := e.store.PutDerived(draft, source, page); err == nil {
			return stored, nil
		}
		return draft, nil
	})
	entry, _ := made.(*store.Entry)
	return entry, err
}

func (e *Edge) recoded(source *store.Entry, key store.Key, coding httpcache.Coding) (*store.Entry, error) {
	body, err := e.recoder.codec.Recode(e.life, source.Body, codingOf(source), coding, e.maxWhole())
	if err != nil {
		return nil, err
	}
	draft, header := source.Draft(), headOf(source).Header()
	draft.Key, draft.Body, draft.TotalSize = key, body, int64(len(body))
	weakened := setCoding(header, coding, draft.TotalSize)
	draft.Flags = draft.Flags&^(codingMask|flagUnasked) | uint32(coding) | flagIf(weakened, flagWeakened)
	draft.Head = httpcache.NewHead(header)
	return draft, nil
}

// setCoding makes a header describe another coding of its body. That is no longer the same bytes, so its ETag
// becomes weak; setCoding reports whether it was strong.
func setCoding(h http.Header, coding httpcache.Coding, size int64) (weakened bool) {
	if delete(h, "Content-Encoding"); coding != httpcache.Identity {
		h.Set("Content-Encoding", coding.String())
		delete(h, "Accept-Ranges")
	}
	setLength(h, http.StatusOK, size)
	tag := h.Get("Etag")
	if weakened = tag != "" && !strings.HasPrefix(tag, "W/"); weakened {
		h.Set("Etag", "W/"+tag)
	}
	return weakened
}

// stopRecoding marks a body that is corrupt or decodes to too much, so that each hit does not find out again.
func (e *Edge) stopRecoding(source *store.Entry, page uint64) {
	draft := source.Draft()
	draft.Flags &^= flagRecodable
	_, _ = e.store.PutDerived(draft, source, page)
}
