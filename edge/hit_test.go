package edge_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// discarded is a response that goes nowhere.
type discarded http.Header

func (d discarded) Header() http.Header       { return http.Header(d) }
func (discarded) WriteHeader(int)             {}
func (discarded) Write(p []byte) (int, error) { return len(p), nil }

func BenchmarkHit(b *testing.B) {
	const client = "127.0.0.1:1"
	for name, setup := range map[string]scenario.Setup{"plain": {}, "esi": withESI} {
		s := scenario.Start(b, setup)
		s.Origin.Reply("/", "a"+included("/f")+included("/f"), asHTML, fresh, `Etag: "1"`, "Server: origin", "Accept-Ranges: bytes")
		s.Origin.Reply("/f", "F", fresh)
		for range 3 {
			s.Get("/")
			s.AwaitNoFills()
		}
		loop, steps := s.Edge(0).WaysIn()
		b.Run(name+"/loop", func(b *testing.B) {
			r := &fastpath.Request{
				Method: http.MethodGet, Authority: scenario.Host, Path: "/", Protocol: "HTTP/1.1", RemoteAddr: client,
				Fields: []fastpath.Field{{Name: "user-agent", Value: "bench"}, {Name: "accept", Value: "*/*"}},
			}
			b.ReportAllocs()
			for w := new(fastpath.Response); b.Loop(); w.Clear() {
				if !loop(r, w) {
					b.Fatal("the hit was left to the steps")
				}
			}
		})
		b.Run(name+"/steps", func(b *testing.B) {
			r := httptest.NewRequest(http.MethodGet, "/", nil)
			r.Host, r.RemoteAddr = scenario.Host, client
			b.ReportAllocs()
			for b.Loop() {
				steps(discarded{}, r)
			}
		})
	}
}
