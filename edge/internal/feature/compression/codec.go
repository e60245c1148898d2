// Package compression changes bodies between identity, gzip, brotli and zstd, with a bounded number of encoders, and
// stores each coding of a response beside the others.
package compression

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"sync"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/sync/singleflight"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

const (
	// windowBits keeps an encoder within a few MiB, at little cost to bodies the size of web assets.
	windowBits  = 19
	brotliLevel = 5
	// maxStreams bounds the encoders that clients can hold for as long as they read.
	maxStreams = 8
	// maxZstdWindow is the most that HTTP allows a zstd body to ask of its decoder (RFC 9659).
	maxZstdWindow = 8 << 20
)

type encoder interface {
	io.WriteCloser
	Flush() error
	Reset(io.Writer)
}

// Codec is safe for concurrent use.
type Codec struct {
	life            context.Context
	store           *store.Store
	limit           int64
	underWay        singleflight.Group
	idle            [httpcache.OtherCoding]sync.Pool
	wholes, streams chan struct{}
	recodings       prometheus.Counter
}

// New returns a codec that recodes as many bodies at once as there are processors, of up to limit bytes each.
func New(life context.Context, s *store.Store, limit int64, metrics prometheus.Registerer) *Codec {
	return &Codec{
		life: life, store: s, limit: limit, wholes: make(chan struct{}, runtime.GOMAXPROCS(0)), streams: make(chan struct{}, maxStreams),
		recodings: promauto.With(metrics).NewCounter(prometheus.CounterOpts{
			Name: "covey_recodings_total", Help: "Stored bodies that were compressed or decompressed for a client.",
		}),
	}
}

func (c *Codec) encoder(coding httpcache.Coding, w io.Writer) encoder {
	enc, _ := c.idle[coding].Get().(encoder)
	if enc == nil {
		enc = newEncoder(coding)
	}
	enc.Reset(w)
	return enc
}

func newEncoder(coding httpcache.Coding) encoder {
	switch coding {
	case httpcache.Brotli:
		return brotli.NewWriterOptions(nil, brotli.WriterOptions{Quality: brotliLevel, LGWin: windowBits})
	case httpcache.Zstd:
		// It fails only on invalid options.
		enc, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<windowBits),
			zstd.WithLowerEncoderMem(true), zstd.WithZeroFrames(true))
		return enc
	}
	return gzip.NewWriter(nil)
}

func (c *Codec) recycle(coding httpcache.Coding, enc encoder) {
	enc.Reset(io.Discard)
	c.idle[coding].Put(enc)
}

// convert returns a whole body in another coding. It refuses one that decodes to more than the limit.
func (c *Codec) convert(body []byte, from, to httpcache.Coding) ([]byte, error) {
	select {
	case c.wholes <- struct{}{}:
		defer func() { <-c.wholes }()
	case <-c.life.Done():
		return nil, context.Cause(c.life)
	}
	plain, err := Decode(bytes.NewReader(body), from)
	if err != nil {
		return nil, fmt.Errorf("decode %s: %w", from, err)
	}
	defer plain.Close()
	var out bytes.Buffer
	var dst io.Writer = &out
	finish := func() error { return nil }
	if to != httpcache.Identity {
		enc := c.encoder(to, &out)
		defer c.recycle(to, enc)
		dst, finish = enc, enc.Close
	}
	n, err := io.Copy(dst, io.LimitReader(plain, c.limit+1))
	if err = errors.Join(err, finish()); err != nil {
		return nil, fmt.Errorf("recode %s to %s: %w", from, to, err)
	}
	if n > c.limit {
		return nil, fmt.Errorf("the body decodes to more than %d bytes", c.limit)
	}
	c.recodings.Inc()
	return bytes.Clone(out.Bytes()), nil
}

// Decode returns a reader of what a body in a known coding stands for.
func Decode(body io.Reader, coding httpcache.Coding) (io.ReadCloser, error) {
	switch coding {
	case httpcache.Identity:
		return io.NopCloser(body), nil
	case httpcache.Gzip:
		return gzip.NewReader(body)
	case httpcache.Brotli:
		return io.NopCloser(brotli.NewReader(body)), nil
	case httpcache.Zstd:
		dec, err := zstd.NewReader(body, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
		if err != nil {
			return nil, err
		}
		return dec.IOReadCloser(), nil
	}
	return nil, errors.New("unknown coding")
}

// Stream compresses a body as it is written.
type Stream struct {
	codec  *Codec
	coding httpcache.Coding
	enc    encoder
	sink   fill.Writer
}

// Stream returns a stream that must be released, or nil if too many are open. Coding is not Identity.
func (c *Codec) Stream(sink fill.Writer, coding httpcache.Coding) *Stream {
	select {
	case c.streams <- struct{}{}:
		return &Stream{codec: c, coding: coding, enc: c.encoder(coding, sink), sink: sink}
	default:
		return nil
	}
}

func (s *Stream) Write(p []byte) (int, error) { return s.enc.Write(p) }

// Flush lets the client decode all that has been written.
func (s *Stream) Flush() error {
	if err := s.enc.Flush(); err != nil {
		return err
	}
	return s.sink.Flush()
}

// Finish marks the body complete. A body that broke off must not be finished.
func (s *Stream) Finish() error { return s.enc.Close() }

// Release gives the encoder back.
func (s *Stream) Release() {
	s.codec.recycle(s.coding, s.enc)
	<-s.codec.streams
}
