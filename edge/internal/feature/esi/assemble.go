package esi

import (
	"context"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
)

// The limits of one page.
const (
	// MaxDepth counts includes within includes.
	MaxDepth    = 5
	MaxIncludes = 256
	// MaxSize bounds the decoded bytes of a shell with all its fragments.
	MaxSize = 8 << 20
	// maxFetches bounds the fragments that are being fetched at once.
	maxFetches = 16
)

var (
	errTooDeep = fmt.Errorf("includes are nested deeper than the limit of %d", MaxDepth)
	// ErrTooLarge is for a page, or any one part of it, beyond MaxSize.
	ErrTooLarge = fmt.Errorf("the page is larger than the limit of %d MiB", MaxSize>>20)
)

func (d *Document) size() (bytes int) {
	for _, t := range d.texts {
		bytes += len(t.plain)
	}
	return bytes
}

// finder has the fragments that need no waiting for.
type finder interface {
	// AtHand returns nil for a fragment that would have to be fetched.
	AtHand(Ref) *Document
}

// Gathered is a page whose fragments were all at hand. It can be used again.
type Gathered struct {
	Texts []*Text
	// Size is that of the plain bytes.
	Size     int
	includes int
}

// Gather reports false if the page has to be streamed. That then also finds what may be wrong with it.
func (g *Gathered) Gather(shell *Document, at Ref, fragments finder) bool {
	g.Reset()
	return g.add(shell, at, fragments, 0)
}

// Reset lets go of the texts.
func (g *Gathered) Reset() {
	clear(g.Texts)
	*g = Gathered{Texts: g.Texts[:0]}
}

func (g *Gathered) add(d *Document, at Ref, fragments finder, depth int) bool {
	g.includes, g.Size = g.includes+len(d.includes), g.Size+d.size()
	if depth > MaxDepth || g.includes > MaxIncludes || g.Size > MaxSize {
		return false
	}
	for i, inc := range d.includes {
		g.Texts = append(g.Texts, d.texts[i])
		ref, err := inc.sources[0].from(at)
		if err != nil {
			return false
		}
		if fragment := fragments.AtHand(ref); fragment == nil || !g.add(fragment, ref, fragments, depth+1) {
			return false
		}
	}
	g.Texts = append(g.Texts, d.texts[len(d.includes)])
	return true
}

// Fetch returns a fragment. It must end soon after its context.
type Fetch func(context.Context, Ref) (*Document, error)

// Sink is where a page goes. It is flushed before each wait.
type Sink interface {
	io.Writer
	Flush() error
}

// Stream fetches a page's fragments side by side, and writes the page in order as they come. It fails on an
// include that fails without an alt or onerror to cover it. No fetch outlasts it.
func Stream(ctx context.Context, w Sink, joiner Joiner, shell *Document, at Ref, fetch Fetch) error {
	ctx, cancel := context.WithCancel(ctx)
	s := &stream{w: w, joiner: joiner, fetch: fetch, fetches: make(chan struct{}, maxFetches)}
	defer s.running.Wait()
	defer cancel()
	root := new(node)
	if err := s.expand(ctx, root, shell, at, 0); err != nil {
		return err
	}
	if err := s.write(root); err != nil {
		return err
	}
	_, err := w.Write(s.joiner.AppendEnd(nil))
	return err
}

type stream struct {
	w              Sink
	joiner         Joiner
	fetch          Fetch
	fetches        chan struct{}
	running        sync.WaitGroup
	includes, size atomic.Int64
}

// node is a document with its fragments. The other fields are set once ready is closed; both doc and err are nil
// for a fragment that is left out.
type node struct {
	ready     chan struct{}
	doc       *Document
	fragments []*node
	err       error
}

// expand makes a document the node's, and starts the fetches of its includes.
func (s *stream) expand(ctx context.Context, n *node, d *Document, at Ref, depth int) error {
	includes, size := int64(len(d.includes)), int64(d.size())
	if s.includes.Add(includes) > MaxIncludes {
		return errTooMany
	}
	if s.size.Add(size) > MaxSize {
		return ErrTooLarge
	}
	n.doc = d
	for _, inc := range d.includes {
		fragment := &node{ready: make(chan struct{})}
		n.fragments = append(n.fragments, fragment)
		s.running.Go(func() { s.resolve(ctx, fragment, inc, at, depth+1) })
	}
	return nil
}

func (s *stream) resolve(ctx context.Context, n *node, inc include, at Ref, depth int) {
	defer close(n.ready)
	for _, source := range inc.sources {
		if n.err = s.try(ctx, n, source, at, depth); n.err == nil {
			return
		}
	}
	if inc.optional && ctx.Err() == nil {
		n.err = nil
	}
}

func (s *stream) try(ctx context.Context, n *node, source link, at Ref, depth int) error {
	ref, err := source.from(at)
	if err != nil {
		return err
	}
	if depth > MaxDepth {
		return errTooDeep
	}
	select {
	case s.fetches <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { <-s.fetches }()
	if s.size.Load() > MaxSize {
		return ErrTooLarge
	}
	d, err := s.fetch(ctx, ref)
	if err != nil {
		return err
	}
	return s.expand(ctx, n, d, ref, depth)
}

func (s *stream) write(n *node) error {
	if n.doc == nil {
		return n.err
	}
	for i, t := range n.doc.texts {
		header, body := s.joiner.Next(t)
		for _, p := range [...][]byte{header, body} {
			if _, err := s.w.Write(p); err != nil {
				return err
			}
		}
		if i == len(n.fragments) {
			break
		}
		if err := s.await(n.fragments[i]); err != nil {
			return err
		}
		if err := s.write(n.fragments[i]); err != nil {
			return err
		}
	}
	return nil
}

func (s *stream) await(n *node) error {
	select {
	case <-n.ready:
		return nil
	default:
	}
	err := s.w.Flush()
	if err == nil {
		<-n.ready
	}
	return err
}
