// Package origin is a synthetic origin server for a page set. It answers for
// every host in the set, with bodies of the set's sizes that package client
// can verify.
package origin

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/loadgen/internal/body"
	"github.com/covey-cdn/covey/loadgen/internal/kind"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/placement"
)

// Options say how an origin behaves.
type Options struct {
	// Delay comes before every response.
	Delay time.Duration
	// DelayScale adds this multiple of the object's recorded fetch time.
	DelayScale float64
	// MaxAge is how long responses stay fresh. 0 means a day.
	MaxAge time.Duration
	// RespectUncacheable sends no-store for the objects that the set marks so.
	// Without it, every object is cacheable.
	RespectUncacheable bool
}

// Origin is an http.Handler that serves the objects of a page set, with
// validators and ranges. It also answers /healthz.
type Origin struct {
	set          *pageset.Set
	options      Options
	cacheControl string
	requests     atomic.Int64
}

// New returns an origin for a set, which must not change afterwards.
func New(set *pageset.Set, options Options) *Origin {
	maxAge := cmp.Or(options.MaxAge, 24*time.Hour)
	return &Origin{set: set, options: options, cacheControl: fmt.Sprintf("public, max-age=%d", maxAge/time.Second)}
}

// Requests returns the number of requests for objects so far.
func (o *Origin) Requests() int64 { return o.requests.Load() }

// Serve answers cleartext HTTP/1.1 and HTTP/2 on listener, and returns nil once
// ctx has ended.
func (o *Origin) Serve(ctx context.Context, listener net.Listener) error {
	server := &http.Server{Handler: o, ReadHeaderTimeout: 10 * time.Second, Protocols: new(http.Protocols)}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(listener); ctx.Err() == nil {
		return err
	}
	return nil
}

var contentTypes = map[string]string{
	kind.Document: "text/html; charset=utf-8",
	kind.Script:   "text/javascript",
	kind.Style:    "text/css",
	kind.Image:    "image/png",
	kind.Font:     "font/woff2",
}

func (o *Origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	index, found := o.set.Find(placement.Name(r.Host + r.URL.RequestURI()))
	if !found {
		o.serveOther(w, r)
		return
	}
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		w.Header().Set("Allow", "GET, HEAD")
		http.Error(w, "the objects of a page set are read-only", http.StatusMethodNotAllowed)
		return
	}
	o.requests.Add(1)
	object := &o.set.Objects[index]
	if delay := o.options.Delay + time.Duration(o.options.DelayScale*object.MS*float64(time.Millisecond)); delay > 0 {
		select {
		case <-time.After(delay):
		case <-r.Context().Done():
			panic(http.ErrAbortHandler) // Returning would send an empty 200.
		}
	}
	header := w.Header()
	header.Set("Content-Type", cmp.Or(contentTypes[object.Type], "application/octet-stream"))
	header.Set("Etag", `"`+strconv.FormatUint(object.ID, 36)+"-"+strconv.FormatInt(object.Size, 36)+`"`)
	header.Set("Cache-Control", o.cacheControl)
	if object.Uncacheable && o.options.RespectUncacheable {
		header.Set("Cache-Control", "no-store")
	}
	http.ServeContent(w, r, "", time.Time{}, body.Open(object.ID, object.Size))
}

func (o *Origin) serveOther(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if r.URL.Path == "/healthz" {
		fmt.Fprintln(w, "ok")
		return
	}
	http.Error(w, "not in the page set; the Host header is part of an object's name", http.StatusNotFound)
}
