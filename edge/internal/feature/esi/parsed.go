package esi

import (
	"bytes"
	"fmt"
	"io"

	"github.com/covey-cdn/covey/edge/internal/feature/compression"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// Body is a whole response body, as it is coded.
type Body struct {
	Bytes  []byte
	Coding httpcache.Coding
	// Parse is false for a fragment that is included as it is.
	Parse bool
	// Announced is set if the response has said that it has ESI.
	Announced bool
}

// bodyOf returns a body as its response's fields describe it.
func bodyOf(response httpcache.Fields, body []byte) Body {
	return Body{body, httpcache.ParseCoding(httpcache.Value(response, "Content-Encoding")), mayHaveMarkup(response), announced(response)}
}

// Document decodes a body and parses it. The result keeps no part of the body.
func (b Body) Document(role Role) (*Document, error) {
	plain, err := b.decoded()
	switch {
	case err != nil && role == Shell && !b.Announced:
		return noMarkup, nil // To be HTML is no promise to be readable.
	case err != nil:
		return nil, err
	case !b.Parse:
		return verbatim(bytes.Clone(plain)), nil
	case role == Shell && !hasMarks(plain):
		return noMarkup, nil
	}
	return Parse(plain)
}

func (b Body) decoded() ([]byte, error) {
	plain := b.Bytes
	if b.Coding != httpcache.Identity && len(plain) > 0 {
		decoded, err := compression.Decode(bytes.NewReader(plain), b.Coding)
		if err == nil {
			defer decoded.Close()
			plain, err = io.ReadAll(io.LimitReader(decoded, MaxSize+1))
		}
		if err != nil {
			return nil, fmt.Errorf("decoding a body: %w", err)
		}
	}
	if len(plain) > MaxSize {
		return nil, ErrTooLarge
	}
	return plain, nil
}

// Role is what a body is wanted as.
type Role bool

// Of a shell without markup, nothing is kept but that fact: it is sent as it is stored.
const (
	Fragment Role = false
	Shell    Role = true
)

var noMarkup = new(Document)

// Footprint allows for the texts in gzip, which are seldom a third of their size.
func (d *Document) Footprint() int64 {
	const partBytes = 352
	return int64(partBytes*len(d.texts) + d.allocated + d.size()/3)
}

// parsed returns the document that is kept with an entry, if that will do for the role.
func parsed(entry *store.Entry, role Role) *Document {
	if d, _ := entry.Parsed().(*Document); d != noMarkup || role == Shell {
		return d
	}
	return nil
}

// parse parses the body of an entry, and keeps the document with it for as long as it is in memory.
func (a *Assembler) parse(entry *store.Entry, body Body, role Role, page uint64) (*Document, error) {
	if a.store.Get(entry.Key) != entry {
		return a.recent.document(body, role)
	}
	d, err := body.Document(role)
	if err == nil {
		a.store.SetParsed(entry, d, page)
	}
	return d, err
}

// Shell returns an entry parsed. The caller has a reference to the entry, which is not streamed.
func (a *Assembler) Shell(entry *store.Entry, page uint64) (*Document, error) {
	if d := parsed(entry, Shell); d != nil {
		return d, nil
	}
	if entry.Has(store.Sliced) {
		return nil, ErrTooLarge
	}
	return a.parse(entry, bodyOf(entry.Head, entry.Body), Shell, page)
}
