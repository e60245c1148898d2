package tail

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/internal/config"
)

func targetOnly(dst []byte, q *request.Request, _ *request.Result, _ time.Duration) []byte {
	return append(append(dst, q.Target...), '\n')
}

func watch(t testing.TB, in *api.TailRequest) (*Service, *watcher) {
	f, err := newFilter(in)
	if err != nil {
		t.Fatal(err)
	}
	s, w := New(nil, targetOnly), newWatcher(f, 100)
	s.add(w)
	return s, w
}

func TestFilters(t *testing.T) {
	q := &request.Request{Site: &config.Site{Hosts: []string{"*.a.test"}}, Host: "www.a.test:8080", Target: "/search?token=abc", Client: "192.0.2.7"}
	r := &request.Result{Outcome: request.Peer, Status: 503, Upstream: request.Upstream{Holder: request.Part{Name: "e2", Outcome: request.Pass}}}
	for _, pair := range [][2]*api.TailRequest{
		{{Sites: []string{"*.a.test"}}, {Sites: []string{"www.a.test"}}},
		{{Hosts: []string{"www.a.test"}}, {Hosts: []string{"shop.a.test"}}},
		{{Path: "/sea"}, {Path: "/searches"}},
		{{Path: "/search?token=wrong"}, {Path: "/search?other=abc"}},
		{{Clients: []string{"2001:db8::/32", "192.0.2.0/24"}}, {Clients: []string{"192.0.2.8/32"}}},
		{{Statuses: []*api.StatusRange{{First: 500, Last: 599}}}, {Statuses: []*api.StatusRange{{First: 502, Last: 502}}}},
		{{Outcomes: []string{"pass"}}, {Outcomes: []string{"hit"}}},
		{{Outcomes: []string{"peer"}}, {Outcomes: []string{"peer"}, Path: "/other"}},
		{{SlowerThan: durationpb.New(time.Second)}, {SlowerThan: durationpb.New(2 * time.Second)}},
	} {
		for i, in := range pair {
			s, w := watch(t, in)
			s.Show(q, r, time.Second)
			if out := w.take(); (len(out.Lines) > 0) != (i == 0) || out.Skipped > 0 {
				t.Errorf("%v: got %v", in, out)
			}
			if i == 1 && !strings.Contains(in.Path, "?") && testing.AllocsPerRun(10, func() { s.Show(q, r, time.Second) }) > 0 {
				t.Errorf("%v: a request that does not match allocates", in)
			}
		}
	}
}

func TestFloodIsSampledEvenlyAndCounted(t *testing.T) {
	s, w := watch(t, new(api.TailRequest))
	const seconds, perBeat = 20, 2000
	var shown, late, skipped int
	for range seconds * beatsPerSecond {
		for i := range perBeat {
			s.Show(&request.Request{Target: []string{"early", "late"}[2*i/perBeat]}, new(request.Result), 0)
		}
		out := w.take()
		shown, late, skipped = shown+bytes.Count(out.Lines, []byte("\n")), late+bytes.Count(out.Lines, []byte("late")), skipped+int(out.Skipped)
	}
	if shown > (seconds+1)*100 || shown < seconds*80 || shown+skipped != seconds*int(beatsPerSecond)*perBeat || late < shown/4 {
		t.Errorf("at a rate of 100 for %d s: %d shown, %d of them from the end of a beat, and %d skipped", seconds, shown, late, skipped)
	}
}

func TestStalledWatcherHoldsABoundedQueue(t *testing.T) {
	s, w := watch(t, new(api.TailRequest))
	for range 100 {
		s.Show(&request.Request{Target: string(make([]byte, 16<<10))}, new(request.Result), 0)
	}
	if out := w.take(); len(out.Lines) > maxQueued || bytes.Count(out.Lines, []byte("\n"))+int(out.Skipped) != 100 {
		t.Errorf("%d bytes are queued, and %d requests skipped", len(out.Lines), out.Skipped)
	}
	if s.remove(w); s.Watched() {
		t.Error("the edge still counts as watched")
	}
}

// BenchmarkShow is what a request that is sampled away costs while somebody watches.
func BenchmarkShow(b *testing.B) {
	s, _ := watch(b, new(api.TailRequest))
	b.ReportAllocs()
	b.RunParallel(func(pb *testing.PB) {
		for q, r := (&request.Request{Target: "/a"}), new(request.Result); pb.Next(); {
			s.Show(q, r, 0)
		}
	})
}
