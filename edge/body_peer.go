package edge

import (
	"fmt"
	"io"
	"net/http"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// peerBody is a holder's response body that carries on from the origin if the holder dies within it.
type peerBody struct {
	*peer.Body
	attempt *attempt
	holder  *membership.Peer
	resp    *http.Response

	taken  int64
	digest *xxhash.Digest // of what was taken; nil if a validator will do
	rest   io.ReadCloser  // the origin's, once the holder has died
}

func (b *peerBody) note(taken []byte) {
	if b.taken += int64(len(taken)); b.digest != nil {
		_, _ = b.digest.Write(taken)
	}
}

func (b *peerBody) Read(p []byte) (int, error) {
	if b.rest == nil {
		n, err := b.Body.Read(p)
		if b.note(p[:n]); !b.attempt.holderDied(*b.holder, err) {
			return n, err
		}
		if err := b.turnToOrigin(err); err != nil {
			return 0, err
		}
	}
	return b.rest.Read(p)
}

// WriteRange needs no buffer. It is for a body that nobody has read from.
func (b *peerBody) WriteRange(w fill.Writer, _ httpcache.Span) error {
	broken := b.Body.CopyTo(notingWriter{w, b})
	if !b.attempt.holderDied(*b.holder, broken) {
		return broken
	}
	if err := w.Flush(); err != nil {
		return err
	}
	if err := b.turnToOrigin(broken); err != nil {
		return err
	}
	return fill.Relay(w, b.rest, -1)
}

type notingWriter struct {
	fill.Writer
	body *peerBody
}

func (w notingWriter) Write(p []byte) (int, error) {
	w.body.note(p)
	return w.Writer.Write(p)
}

func (b *peerBody) turnToOrigin(cause error) (err error) {
	t, taken := b.attempt, fill.Prefix{Length: b.taken}
	if b.digest != nil {
		taken.Sum = b.digest.Sum64()
	}
	if b.rest, err = t.resume(t.OriginRequest(), b.resp.StatusCode, httpcache.Header(b.resp.Header), b.resp.ContentLength, taken); err != nil {
		return fmt.Errorf("%w, and then %w", cause, err)
	}
	return nil
}

func (b *peerBody) Close() error {
	if b.rest != nil {
		b.rest.Close()
	}
	return b.Body.Close()
}
