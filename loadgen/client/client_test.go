package client

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"math"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quic-go/quic-go/http3"

	"github.com/covey-cdn/covey/loadgen/origin"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

func onePage(t *testing.T) *pageset.Set {
	t.Helper()
	set, err := pageset.Read(strings.NewReader(`{"page":"https://a.test/","objects":[{"url":"https://a.test/","size":100},`+
		`{"url":"https://a.test//café 100%.png?q=a|b c","size":70000},{"url":"http://b.test:81/a%2Fb?","size":0},{"url":"https://b.test/x.js","size":200}]}`), "set")
	if err != nil {
		t.Fatal(err)
	}
	return set
}

// fakeEdge serves everything itself, with scripts as hits. Its plans send
// a.test to e1 and the rest to e2.
func fakeEdge(set *pageset.Set, id string) http.HandlerFunc {
	objects := origin.New(set, origin.Options{})
	return func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == planPath {
			var question planRequest
			_ = json.NewDecoder(r.Body).Decode(&question)
			reply := planReply{Edge: id}
			for _, url := range question.Objects {
				reply.Edges = append(reply.Edges, map[bool]string{true: "e1", false: "e2"}[strings.Contains(url, "a.test")])
			}
			_ = json.NewEncoder(w).Encode(reply)
			return
		}
		w.Header().Set("Cache-Status", "covey/"+id+"; fwd=uri-miss")
		if strings.HasSuffix(r.URL.Path, ".js") {
			w.Header().Set("Cache-Status", "covey/"+id+"; hit")
		}
		objects.ServeHTTP(w, r)
	}
}

func serve(t *testing.T, handler http.HandlerFunc) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetHTTP1(true)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	t.Cleanup(server.Close)
	return server
}

func mustRun(t *testing.T, set *pageset.Set, options Options) Result {
	t.Helper()
	result, err := Run(t.Context(), set, options)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func TestEveryProtocolLoadsAsABrowserWould(t *testing.T) {
	set := onePage(t)
	var major, documents atomic.Int64
	edge := fakeEdge(set, "e1")
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		major.Store(int64(r.ProtoMajor))
		if r.Header.Get("Sec-Fetch-Dest") == "document" {
			documents.Add(1)
		} else if !strings.HasSuffix(r.Referer(), "://a.test/") || documents.Load() == 0 {
			t.Errorf("%s came with Referer %q after %d documents", r.URL, r.Referer(), documents.Load())
		}
		edge(w, r)
	})
	plain := serve(t, handler).Listener.Addr().String()
	secure := httptest.NewUnstartedServer(handler)
	secure.EnableHTTP2 = true
	secure.StartTLS()
	defer secure.Close()
	udp, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer udp.Close()
	quic := &http3.Server{Handler: handler, TLSConfig: secure.TLS}
	go func() { _ = quic.Serve(udp) }()
	defer quic.Close()
	roots := x509.NewCertPool()
	roots.AddCert(secure.Certificate())

	for _, c := range []struct {
		protocol Protocol
		target   string
	}{{HTTP1, plain}, {HTTP2, plain}, {HTTP1, secure.URL}, {HTTP2, secure.Listener.Addr().String()}, {HTTP3, udp.LocalAddr().String()}} {
		documents.Store(0)
		r := mustRun(t, set, Options{Targets: []string{c.target}, Protocol: c.protocol, Roots: roots, Views: 3})
		if r.Errors != 0 || r.Requests != 12 || r.HitRatio != 0.25 || r.PageMSP50 <= 0 || documents.Load() != 3 || major.Load() != int64(c.protocol[1]-'0') {
			t.Errorf("%v: HTTP/%d gave %+v", c, major.Load(), r)
		}
	}
	if _, err := Run(t.Context(), set, Options{Targets: []string{secure.URL}, Roots: x509.NewCertPool(), Views: 1}); err == nil {
		t.Error("an unknown certificate passed")
	}
}

func TestDirectModeFollowsThePlanAmongItsTargets(t *testing.T) {
	set := onePage(t)
	e1, e2, e3 := serve(t, fakeEdge(set, "e1")).URL, serve(t, fakeEdge(set, "e2")).URL, serve(t, fakeEdge(set, "e3")).URL
	if r := mustRun(t, set, Options{Targets: []string{e1, e2, e3}, Mode: Direct, Views: 2}); r.Errors+r.Unplanned != 0 || r.EdgesPerPage != 2 || r.LoadSkew != 1.5 {
		t.Errorf("all edges: %+v", r)
	}
	if r := mustRun(t, set, Options{Targets: []string{e1}, Mode: Direct, Views: 2}); r.Errors != 0 || r.Unplanned != 4 {
		t.Errorf("one edge: %+v", r)
	}
	if r := mustRun(t, set, Options{Targets: []string{e1, e2, e3}, Views: 6}); r.EdgesPerPage != 1 || r.LoadSkew != 1 || r.Edges != 3 {
		t.Errorf("entry mode: %+v", r)
	}
}

func TestFaultsAreErrorsAndMisses(t *testing.T) {
	set := onePage(t)
	for want, fault := range map[string]http.HandlerFunc{
		"wrong body: differs": func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 200)) },
		"wrong body: ends":    func(http.ResponseWriter, *http.Request) {},
		"status 302":          func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/", http.StatusFound) },
		"b.test/x.js from":    func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
	} {
		server := serve(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/x.js" {
				fakeEdge(set, "e1")(w, r)
				return
			}
			w.Header().Set("Cache-Status", "covey/e1; hit")
			fault(w, r)
		})
		if r := mustRun(t, set, Options{Targets: []string{server.URL}, Views: 1}); r.Errors != 1 || r.HitRatio != 0 || !strings.Contains(r.FirstError, want) {
			t.Errorf("%s: %+v", want, r)
		}
	}
}

func TestRunThatCannotStartSaysWhy(t *testing.T) {
	set := onePage(t)
	plain := serve(t, http.NotFound)
	for want, options := range map[string]Options{
		"--plans":                {Targets: []string{plain.URL}, Mode: Direct},
		"TLS handshake":          {Targets: []string{"https://" + plain.Listener.Addr().String()}},
		"want host:port":         {Targets: []string{plain.URL + "/page"}},
		"choose from h1, h2, h3": {Targets: []string{plain.URL}, Protocol: "spdy"},
		"needs an edge's TLS":    {Targets: []string{plain.URL}, Protocol: HTTP3},
		"theta is NaN":           {Targets: []string{plain.URL}, Theta: math.NaN()},
	} {
		if _, err := Run(t.Context(), set, options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestViewsMoveOnFromAnEdgeThatIsGone(t *testing.T) {
	set := onePage(t)
	stays := serve(t, fakeEdge(set, "e1"))
	goes := serve(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Connection", "close")
		fakeEdge(set, "e2")(w, r)
	})
	r := mustRun(t, set, Options{Targets: []string{stays.URL, goes.URL}, Protocol: HTTP1, Views: 5, Concurrency: 1, OnView: goes.Close})
	if r.Errors != 0 || r.Failovers == 0 || r.Views != 5 {
		t.Errorf("%+v", r)
	}
}

func TestFleetFollowsANamesAddresses(t *testing.T) {
	first := serve(t, http.NotFound).Listener.Addr().(*net.TCPAddr).AddrPort()
	second := netip.AddrPortFrom(netip.MustParseAddr("127.0.0.2"), first.Port())
	listener, err := net.Listen("tcp", second.String())
	if err != nil {
		t.Skip(err)
	}
	defer listener.Close()
	options := Options{Targets: []string{"http://" + first.String()}}.withDefaults()
	f, err := openFleet(t.Context(), options)
	if err != nil {
		t.Fatal(err)
	}
	defer f.close()
	for _, listed := range [][]netip.Addr{{second.Addr(), first.Addr()}, {second.Addr()}, {first.Addr()}} {
		f.lookUp = func(context.Context, string, string) ([]netip.Addr, error) { return listed, nil }
		if err := f.refresh(t.Context()); err != nil {
			t.Fatal(err)
		}
		if last := f.pick(1).addr; len(f.up()) != len(listed) || !strings.HasPrefix(last, listed[0].String()) {
			t.Errorf("with %v listed, %d are up and the second view goes to %s", listed, len(f.up()), last)
		}
	}
}

func TestFixedRateDoesNotWaitForSlowViews(t *testing.T) {
	const views = 8
	set := onePage(t)
	var started atomic.Int64
	allStarted := make(chan struct{})
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/" && started.Add(1) == views {
			close(allStarted)
		}
		select {
		case <-allStarted:
			fakeEdge(set, "e1")(w, r)
		case <-r.Context().Done():
		}
	})
	var inIntervals int64
	r := mustRun(t, set, Options{
		Targets: []string{server.URL}, Views: views, Rate: 200,
		Interval: 10 * time.Millisecond, OnInterval: func(r Result) { inIntervals += r.Views },
	})
	if r.Errors != 0 || r.DurationSeconds < 0.035 || inIntervals != views {
		t.Errorf("%d views in intervals, and in all %+v", inIntervals, r)
	}
}

func TestInterruptedViewsAreLeftOut(t *testing.T) {
	set := onePage(t)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	var documents atomic.Int64
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/" && documents.Add(1) == 3 {
			interrupt()
		}
		fakeEdge(set, "e1")(w, r)
	})
	if r, err := Run(ctx, set, Options{Targets: []string{server.URL}, Concurrency: 1}); err != nil || r.Views != 2 || r.Errors != 0 {
		t.Errorf("got %+v, %v", r, err)
	}
}

func TestCacheStatusNamesTheHolder(t *testing.T) {
	for field, want := range map[string]cacheStatus{
		"covey/e3; hit; ttl=55, covey/e1; fwd=uri-miss; detail=peer": {"e3", "e1", true},
		`Shield; hit, "covey/e3"; fwd=uri-miss; collapsed, CDN; hit`: {"e3", "e3", false},
		`covey/e1; hit=?0; key="a, covey/e2; hit"`:                   {"e1", "e1", false},
		"Other; hit": {hit: true},
		"hit;;":      {},
	} {
		if got := parseCacheStatus([]string{field}); got != want {
			t.Errorf("%s: got %+v", field, got)
		}
	}
}

func TestPercentilesAreWithinOnePercent(t *testing.T) {
	var times histogram
	for ms := range 1000 {
		times.add(time.Duration(ms+1) * time.Millisecond)
	}
	for _, quantile := range []float64{0.5, 0.95, 0.99} {
		if got := times.ms(quantile); math.Abs(got/(1000*quantile)-1) > 0.01 {
			t.Errorf("quantile %v is %v ms", quantile, got)
		}
	}
}

type refusing struct{}

func (refusing) RoundTrip(*http.Request) (*http.Response, error) {
	return nil, dialError{errors.New("refused")}
}

func TestARunWithoutALastViewPausesWhileTargetsAreDown(t *testing.T) {
	for name, duration := range map[string]time.Duration{"timed": time.Hour, "endless": 0} {
		synctest.Test(t, func(t *testing.T) {
			const views = 5
			ctx, interrupt := context.WithCancel(t.Context())
			defer interrupt()
			var done int
			options := Options{Duration: duration, Concurrency: 1, OnView: func() {
				if done++; done == views {
					interrupt()
				}
			}}.withDefaults()
			down := &endpoint{addr: "127.0.0.1:1", scheme: "http", transport: refusing{}}
			down.setID("e1")
			r := &run{options: options, set: onePage(t), fleet: &fleet{endpoints: []*endpoint{down}}, results: newRecorder(options, nil)}
			began := time.Now()
			r.replay(ctx)
			if took := time.Since(began); took != (views-1)*failurePause {
				t.Errorf("%s: %d failed views took %v of virtual time", name, views, took)
			}
		})
	}
}
