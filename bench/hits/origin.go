package main

import (
	"crypto/rand"
	"errors"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/quic-go/quic-go/http3"
)

// site is the host name of every request.
const site = "bench.test"

var content = func() []byte {
	b := make([]byte, 1<<20)
	rand.Read(b)
	return b
}()

// origin answers /SIZE/NAME with that many bytes, and counts its requests.
type origin struct {
	*httptest.Server
	requests atomic.Int64
}

func startOrigin() *origin {
	o := new(origin)
	o.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.requests.Add(1)
		if strings.HasPrefix(r.URL.Path, esiPrefix) {
			serveESI(w, r)
			return
		}
		digits, name, _ := strings.Cut(r.URL.Path[1:], "/")
		size, err := strconv.Atoi(digits)
		if err != nil || size < 0 || size > len(content) {
			http.NotFound(w, r)
			return
		}
		h := w.Header()
		h.Set("Content-Type", "image/webp")
		h.Set("Content-Length", digits)
		h.Set("Cache-Control", "public, max-age=86400")
		h.Set("Last-Modified", "Mon, 05 Jan 2026 10:00:00 GMT")
		h.Set("Etag", strconv.Quote(name))
		_, _ = w.Write(content[:size])
	}))
	return o
}

// bareCommand makes this program a server that has one response and no cache.
const bareCommand = "serve-bare"

func serveBare(args []string) error {
	if len(args) != 5 {
		return errors.New("usage: " + bareCommand + " PROTOCOL ADDRESS SIZE CERT KEY")
	}
	protocol, addr, cert, key := args[0], args[1], args[3], args[4]
	size, err := strconv.Atoi(args[2])
	if err != nil {
		return err
	}
	contentType, length, control := []string{"image/webp"}, []string{args[2]}, []string{"public, max-age=86400"}
	handler := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		h := w.Header()
		h["Content-Type"], h["Content-Length"], h["Cache-Control"] = contentType, length, control
		_, _ = w.Write(content[:size])
	})
	switch protocol {
	case h1.name:
		return http.ListenAndServe(addr, handler)
	case h3.name:
		return http3.ListenAndServeQUIC(addr, cert, key, handler)
	}
	return http.ListenAndServeTLS(addr, cert, key, handler)
}
