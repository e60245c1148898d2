package compression

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// Recode returns a draft of an entry in another coding, whose body is on the heap, and stores that beside it.
// Each is made once, however many ask at the same time. The caller has a reference to the source.
func (c *Codec) Recode(source *store.Entry, coding httpcache.Coding, page uint64) (*store.Entry, error) {
	partition, selector := store.SplitVariant(source.Variant)
	key := store.Key{Name: source.Name, Variant: store.Variant(partition, selector, coding)}
	// Only a stored entry can stand for others: one that is not may be a single user's.
	if !source.Stored() {
		return c.recoded(source, key, coding)
	}
	flightKey := key.Name + " " + key.Variant + " " + strconv.FormatInt(int64(source.FetchBegan), 36)
	made, err, _ := c.underWay.Do(flightKey, func() (any, error) {
		done := c.store.Peek(key)
		defer done.Release()
		if done != nil && done.FetchBegan == source.FetchBegan {
			draft := done.Draft()
			draft.SetBody(bytes.Clone(done.Body))
			return draft, nil
		}
		draft, err := c.recoded(source, key, coding)
		if err == nil {
			_, _ = c.store.PutDerived(draft, source, page) // If it is refused, it is made again.
		} else if !errors.Is(err, errUnread) {
			c.stopRecoding(source, page)
		}
		return draft, err
	})
	entry, _ := made.(*store.Entry)
	return entry, err
}

var errUnread = errors.New("the body cannot be read")

func (c *Codec) recoded(source *store.Entry, key store.Key, coding httpcache.Coding) (*store.Entry, error) {
	whole, err := c.store.Whole(source)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errUnread, err)
	}
	defer whole.Release()
	body, err := c.convert(whole.Body, source.Coding(), coding)
	if err != nil {
		return nil, err
	}
	draft, header := source.Draft(), source.Head.Header()
	draft.SetBody(body)
	draft.Key, draft.TotalSize = key, int64(len(body))
	weakened := store.SetCoding(header, coding, draft.TotalSize)
	draft.Flags = draft.Flags&^(store.CodingMask|store.Unasked) | uint32(coding) | store.FlagIf(weakened, store.Weakened)
	draft.Head = httpcache.NewHead(header)
	return draft, nil
}

// stopRecoding marks a body that is corrupt or decodes to too much, so that each hit does not find out again.
func (c *Codec) stopRecoding(source *store.Entry, page uint64) {
	draft := source.Draft()
	draft.Flags &^= store.Recodable
	_, _ = c.store.PutDerived(draft, source, page)
}
