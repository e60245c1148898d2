package esi

import (
	"bytes"
	"fmt"
	"hash/maphash"
	"io"
	"sync"

	"github.com/covey-cdn/covey/edge/internal/feature/compression"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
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

// BodyOf returns a body as its response's fields describe it.
func BodyOf(response httpcache.Fields, body []byte) Body {
	return Body{body, httpcache.ParseCoding(httpcache.Value(response, "Content-Encoding")), MayHaveMarkup(response), Announced(response)}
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

// Budget is the memory that parsed documents count against.
type Budget interface {
	Reserve(bytes int64) bool
	Release(bytes int64)
}

// Parsed remembers the documents of recent bodies, so that each is parsed and compressed once. It goes by their
// content, and so needs no purging, and serves as well for a body that a peer has relayed.
type Parsed struct {
	seed   maphash.Seed // Nobody can make two bodies collide without it.
	budget Budget
	limit  int64 // for each generation

	mu         sync.RWMutex
	young, old generation
}

type generation struct {
	documents map[contentKey]*Document
	bytes     int64
}

type contentKey struct {
	sum              uint64
	size             int
	coding           httpcache.Coding
	parse, announced bool
	role             Role
}

// NewParsed returns a table that takes up to limit bytes, as it needs them.
func NewParsed(budget Budget, limit int64) *Parsed {
	return &Parsed{seed: maphash.MakeSeed(), budget: budget, limit: limit / 2}
}

// Role is what a body is wanted as.
type Role bool

// Of a shell without markup, nothing is kept but that fact: it is sent as it is stored.
const (
	Fragment Role = false
	Shell    Role = true
)

var noMarkup = new(Document)

func (p *Parsed) key(b Body, role Role) contentKey {
	return contentKey{maphash.Bytes(p.seed, b.Bytes), len(b.Bytes), b.Coding, b.Parse, b.Announced, role}
}

// Recent returns nil unless the body has lately been given to Document. It never waits for long.
func (p *Parsed) Recent(b Body, role Role) *Document {
	key := p.key(b, role)
	p.mu.RLock()
	defer p.mu.RUnlock()
	return p.young.documents[key]
}

// Document is b.Document, remembered.
func (p *Parsed) Document(b Body, role Role) (d *Document, err error) {
	key := p.key(b, role)
	p.mu.RLock()
	young, old := p.young.documents[key], p.old.documents[key]
	p.mu.RUnlock()
	if young != nil {
		return young, nil
	}
	if d = old; d == nil {
		if d, err = b.Document(role); err != nil {
			return nil, err
		}
	}
	p.remember(key, d)
	return d, nil
}

// footprint allows for the texts in gzip, which are seldom a third of their size.
func (d *Document) footprint() int64 {
	const slotBytes, partBytes = 96, 256
	return int64(slotBytes + partBytes*len(d.texts) + d.allocated + d.size()/3)
}

func (p *Parsed) remember(key contentKey, d *Document) {
	bytes := d.footprint()
	if bytes > p.limit || !p.budget.Reserve(bytes) {
		return
	}
	var freed int64
	p.mu.Lock()
	if p.young.documents == nil || p.young.bytes+bytes > p.limit {
		freed, p.old, p.young = p.old.bytes, p.young, generation{documents: map[contentKey]*Document{}}
	}
	if p.young.documents[key] != nil {
		freed += bytes
	} else {
		p.young.documents[key], p.young.bytes = d, p.young.bytes+bytes
	}
	p.mu.Unlock()
	p.budget.Release(freed)
}
