package origin

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/covey-cdn/covey/loadgen/internal/body"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

func newOrigin(t *testing.T, options Options) *Origin {
	t.Helper()
	set, err := pageset.Read(strings.NewReader(
		`{"page":"https://a.test/","objects":[{"url":"https://a.test/x.css?v=1","size":5000,"type":"style","ms":200,"cacheable":false}]}`), "set")
	if err != nil {
		t.Fatal(err)
	}
	return New(set, options)
}

func ask(o *Origin, method, host string, header ...string) *httptest.ResponseRecorder {
	request := httptest.NewRequest(method, "http://"+host+"/x.css?v=1", nil)
	for i := 0; i < len(header); i += 2 {
		request.Header.Set(header[i], header[i+1])
	}
	response := httptest.NewRecorder()
	o.ServeHTTP(response, request)
	return response
}

func TestServesValidatesAndSlices(t *testing.T) {
	o := newOrigin(t, Options{MaxAge: time.Minute})
	whole := ask(o, http.MethodGet, "A.test")
	text := whole.Body.String()
	if err := body.Verify(whole.Body, o.set.Objects[0].ID, 5000); err != nil {
		t.Error(err)
	}
	if h := whole.Header(); h.Get("Cache-Control") != "public, max-age=60" || h.Get("Content-Type") != "text/css" {
		t.Errorf("headers %v", h)
	}
	if part := ask(o, http.MethodGet, "a.test", "Range", "bytes=100-199"); part.Body.String() != text[100:200] {
		t.Errorf("range: status %d with %d bytes", part.Code, part.Body.Len())
	}
	for want, response := range map[int]*httptest.ResponseRecorder{
		http.StatusNotModified:      ask(o, http.MethodGet, "a.test", "If-None-Match", whole.Header().Get("Etag")),
		http.StatusNotFound:         ask(o, http.MethodGet, "b.test"),
		http.StatusMethodNotAllowed: ask(o, http.MethodPut, "a.test"),
	} {
		if response.Code != want {
			t.Errorf("status %d, want %d", response.Code, want)
		}
	}
	if o.Requests() != 3 {
		t.Errorf("counted %d requests, want 3", o.Requests())
	}
}

func TestDelaysAndHonoursUncacheable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		response := ask(newOrigin(t, Options{Delay: time.Second, DelayScale: 0.5, RespectUncacheable: true}), http.MethodGet, "a.test")
		if took := time.Since(began); took != 1100*time.Millisecond || response.Header().Get("Cache-Control") != "no-store" {
			t.Errorf("took %v, with headers %v", took, response.Header())
		}
	})
}
