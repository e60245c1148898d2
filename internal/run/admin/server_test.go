package admin

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
)

// hostile is a name or tag that would act if it were taken for markup or for
// terminal codes.
const hostile = "a.test/<img src=x onerror=alert(1)>\x1b[2J"

// scriptedNode answers as a small cluster would, and records its purges.
type scriptedNode struct {
	silent   []string // edges that do not acknowledge
	purgeErr error

	mu     sync.Mutex
	purges []string
}

func (*scriptedNode) Ready() bool { return true }

func (*scriptedNode) Status(_ context.Context, req *api.StatusRequest) (*api.StatusResponse, error) {
	var history []*api.Moment
	if req.GetHistory() {
		history = slices.Repeat([]*api.Moment{{Clients: &api.ClientTraffic{RequestsPerSecond: 1000}}}, 100)
	}
	return &api.StatusResponse{
		History:     history,
		Coordinator: "c1", Placement: "cooccur", EdgesPerPage: 1.25,
		Recent:      &api.Rates{RequestsPerSecond: 40, HitRatio: 0.75},
		Edges:       []*api.EdgeStatus{{Id: "e1", State: api.EdgeState_EDGE_STATE_DRAINING, Capacity: 1 << 20}},
		Clients:     &api.ClientTraffic{RequestsPerSecond: 1234, ErrorsPerSecond: 567, BytesPerSecond: 800, HopBytesPerSecond: 100},
		Origins:     []*api.OriginStatus{{Url: "http://origin.test", DownOn: []string{"e1"}}},
		Differences: []*api.Difference{{Node: "e1", Settings: []string{"rules"}}},
		TopPages:    []*api.PageStatus{{Name: hostile, Held: map[string]uint32{"e1": 7}}, {Id: 1 << 63}},
	}, nil
}

func (*scriptedNode) Explain(_ context.Context, req *api.ExplainRequest) (*api.ExplainResponse, error) {
	return &api.ExplainResponse{
		Name: req.GetUrl(), Reason: hostile,
		Copies:   []*api.Copy{{Edge: "e1", Status: 200, FreshFor: durationpb.New(-time.Minute), Tags: []string{hostile}}},
		Partners: []*api.Partner{{Name: hostile}},
	}, nil
}

func (*scriptedNode) DrainRegion(context.Context, *api.DrainRequest) (*api.DrainResponse, error) {
	return new(api.DrainResponse), nil
}

func (n *scriptedNode) Purge(_ context.Context, req *api.PurgeRequest) (*api.PurgeResponse, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, p := range req.GetPurges() {
		n.purges = append(n.purges, strings.TrimPrefix(p.GetKind().String(), "PURGE_KIND_")+" "+string(p.GetValue()))
	}
	return &api.PurgeResponse{Sequence: 7, Acknowledged: []string{"e1"}, Unacknowledged: n.silent}, n.purgeErr
}

func (n *scriptedNode) purged() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.purges)
}

func listen(t *testing.T, token config.Secret, node Node) (*Server, *Client) {
	t.Helper()
	cfg := config.Default()
	cfg.Admin, cfg.AdminToken, cfg.AdminHosts = "127.0.0.1:0", token, []string{"Admin.example"}
	s, err := Listen(&cfg, prometheus.NewRegistry(), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	if node != nil {
		s.Attach(node)
	}
	client, err := NewClient(s.Addr(), token)
	if err != nil {
		t.Fatal(err)
	}
	return s, client
}

// send makes a request such as "GET /readyz", with one optional header line.
func send(t *testing.T, s *Server, route, header, body string) (int, string) {
	t.Helper()
	method, path, _ := strings.Cut(route, " ")
	req, _ := http.NewRequest(method, "http://"+s.Addr()+path, strings.NewReader(body))
	for line := range strings.Lines(header) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ": ")
		req.Header.Set(name, value)
	}
	req.Host = req.Header.Get("Host")
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	reply, _ := io.ReadAll(resp.Body)
	return resp.StatusCode, string(reply)
}

var privateRoutes = []string{"GET /metrics", "GET /api/v1/status", "GET /api/v1/explain?url=a.test/", "POST /api/v1/purge"}

func TestWhoMayUseThePrivateRoutes(t *testing.T) {
	const bearer = "Authorization: Bearer open sesame"
	for _, c := range []struct {
		token  config.Secret
		header string
		want   int
	}{
		{"", "", 200},
		{"", "Host: localhost:9080", 200},
		{"", "Host: [::1]:9080", 200},
		{"", "Host: admin.example", 200},
		{"", "Sec-Fetch-Site: same-origin", 200},
		{"", "Host: rebound.example:9080", 403},
		{"", "Host: rebound.example\nAuthorization: Bearer", 403},
		{"", "Sec-Fetch-Site: cross-site", 403},
		{"", "Sec-Fetch-Site: same-site", 403},
		{"", "Origin: http://other.example", 403},
		{"", "Origin: null", 403},
		{"open sesame", "", 401},
		{"open sesame", "Authorization: Bearer open", 401},
		{"open sesame", bearer, 200},
		{"open sesame", bearer + "\nHost: coordinator:9080", 200},
		{"open sesame", bearer + "\nSec-Fetch-Site: cross-site", 403},
	} {
		node := new(scriptedNode)
		s, _ := listen(t, c.token, node)
		for _, route := range privateRoutes {
			if got, body := send(t, s, route, c.header, `{"all":true}`); got != c.want {
				t.Errorf("%s with %q: %d %s, want %d", route, c.header, got, body, c.want)
			}
		}
		if purged := len(node.purged()) > 0; purged != (c.want == 200) {
			t.Errorf("with %q, purged is %v", c.header, purged)
		}
	}
}

func TestProbesAndDashboardFilesNeedNoToken(t *testing.T) {
	s, _ := listen(t, "token", nil)
	expect := func(route, header string, want int) {
		t.Helper()
		if got, _ := send(t, s, route, header, ""); got != want {
			t.Errorf("%s: %d, want %d", route, got, want)
		}
	}
	expect("GET /healthz", "Host: balancer.example", 200)
	expect("GET /readyz", "", 503)
	expect("GET /api/v1/status", "Authorization: Bearer token", 503)
	s.Attach(new(scriptedNode))
	expect("GET /readyz", "Host: balancer.example", 200)
	expect("GET /", "", 200)
	expect("GET /main.js", "", 200)
	expect("GET /", "Host: rebound.example", 403)
	expect("GET /api/v1/purge", "Authorization: Bearer token", 405)
	s.Draining()
	expect("GET /readyz", "", 503)
	expect("GET /healthz", "", 200)
}

func TestOpenAddressNeedsAToken(t *testing.T) {
	cfg := config.Default()
	for _, cfg.Admin = range []string{":0", "0.0.0.0:0", "[::]:0"} {
		if _, err := Listen(&cfg, nil, nil); err == nil || !strings.Contains(err.Error(), "needs an admin token") {
			t.Errorf("%s: %v", cfg.Admin, err)
		}
	}
}

func TestPurgeNamesWhatBrowsersRequest(t *testing.T) {
	node := new(scriptedNode)
	_, client := listen(t, "", node)
	_, err := client.Purge(t.Context(), Purge{
		URLs:     []string{" https://a.test/x?a=1,2 ", "https://bücher.test/café"},
		Prefixes: []string{"a.test/blog/*"},
		Tags:     []string{"t"},
		Sites:    []string{"https://A.test:443/", "a.test:8080"},
	})
	want := []string{
		"URL https://a.test/x?a=1,2", "URL https://xn--bcher-kva.test/caf%C3%A9", "URL https://bücher.test/café",
		"PREFIX a.test/blog/", "TAG t", "SITE a.test", "SITE a.test:8080",
	}
	if got := node.purged(); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestBadPurgesPurgeNothing(t *testing.T) {
	node := new(scriptedNode)
	s, _ := listen(t, "", node)
	for body, want := range map[string]string{
		``:                          "must be a JSON object",
		`{}`:                        "nothing to purge",
		`{"url":"a.test/"}`:         "unknown field",
		`{"all":true}{"soft":true}`: "more follows",
		`{"urls":["/app.js"]}`:      "not a URL with its host",
		`{"urls":["a.test/*"]}`:     "purge by prefix",
		`{"prefixes":[""]}`:         "not a URL",
		`{"tags":["good",""]}`:      "cannot be empty",
		`{"sites":["a.test/blog"]}`: "not one host name",
		`{"sites":["*.a.test"]}`:    "not one host name",
		`{"tags":[` + strings.Repeat(`"t",`, maxPurgeTargets) + `"t"]}`: "limit of 1000",
		`{"tags":["` + strings.Repeat("t", maxPurgeBody) + `"]}`:        "limit of 1MiB",
	} {
		if code, reply := send(t, s, "POST /api/v1/purge", "", body); code/100 != 4 || !strings.Contains(reply, want) {
			t.Errorf("%.40s: %d %s", body, code, reply)
		}
	}
	if got := node.purged(); len(got) > 0 {
		t.Errorf("purged %q", got)
	}
}

func TestPurgeFailsUnlessRecordedAndAcknowledged(t *testing.T) {
	_, client := listen(t, "", &scriptedNode{silent: []string{"e2"}})
	result, err := client.Purge(t.Context(), Purge{All: true})
	if refusal, ok := errors.AsType[*Refusal](err); !ok || refusal.Code != 504 || result.Sequence != 7 || !slices.Equal(result.Unacknowledged, []string{"e2"}) {
		t.Errorf("with a silent edge: %+v, %v", result, err)
	}
	_, client = listen(t, "", &scriptedNode{purgeErr: status.Error(codes.Unavailable, "no coordinator")})
	result, err = client.Purge(t.Context(), Purge{All: true})
	if refusal, ok := errors.AsType[*Refusal](err); !ok || *refusal != (Refusal{503, "no coordinator"}) || result.Sequence != 0 {
		t.Errorf("without a coordinator: %+v, %v", result, err)
	}
}

func TestClientIsNotFooledByAnotherServer(t *testing.T) {
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = io.WriteString(w, "{}")
	}))
	defer other.Close()
	client, _ := NewClient(other.URL, "")
	if _, err := client.Purge(t.Context(), Purge{All: true}); err == nil || !strings.Contains(err.Error(), "--admin address") {
		t.Errorf("got %v", err)
	}
}

func TestTextCannotDriveTheTerminal(t *testing.T) {
	s, client := listen(t, "", new(scriptedNode))
	cluster, statusErr := client.Status(t.Context(), 2)
	object, explainErr := client.Explain(t.Context(), "a.test/x y")
	var out strings.Builder
	if err := errors.Join(statusErr, explainErr, cluster.WriteText(&out), object.WriteText(&out)); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"draining", "0 B of 1.0 MiB", "75.0% hits", "e1 (7)", "#8000000000000000", "a.test/x%20y", "stale for 1m0s", `\x1b[2J`} {
		if !strings.Contains(out.String(), want) || strings.Contains(out.String(), "\x1b") {
			t.Fatalf("no %q, or a control character, in %q", want, out.String())
		}
	}
	if _, body := send(t, s, "GET /api/v1/status", "", ""); strings.Contains(body, "null") {
		t.Errorf("an empty list is null in %s", body)
	}
}

func FuzzBrowserURL(f *testing.F) {
	f.Add("HTTPS://Bücher.test:443/a b?é#x")
	f.Fuzz(func(t *testing.T, typed string) {
		url, err := browserURL(typed)
		if _, host, rest := splitURL(url); err == nil && (host == "" || strings.ContainsFunc(rest, func(r rune) bool { return r <= ' ' || r > 0x7f })) {
			t.Errorf("got %q", url)
		}
	})
}

func TestCapacityInObjectsIsNotShownAsBytes(t *testing.T) {
	edge := (&Server{countsObjects: true}).edgeOf(&api.EdgeStatus{Capacity: 291, Used: 12})
	if edge.CapacityBytes != 0 || edge.fill() != "12 of 291 objects" {
		t.Errorf("%+v shows as %s", edge, edge.fill())
	}
}

func TestStatusShowsDisks(t *testing.T) {
	disk := &api.DiskStatus{Capacity: 4 << 40, Used: 1 << 40, Entries: 12345, Degraded: true}
	edges := convert([]*api.EdgeStatus{{Id: "e1", State: api.EdgeState_EDGE_STATE_READY, Disk: disk}, {Id: "e2"}}, new(Server).edgeOf)
	var text strings.Builder
	if err := (Status{Edges: edges}).WriteText(&text); err != nil {
		t.Fatal(err)
	}
	if !strings.HasSuffix(text.String(), "e1    1.0 TiB of 4.0 TiB  12,345   degraded\n") || edges[1].Disk != nil {
		t.Errorf("%+v show as\n%s", edges, &text)
	}
}

func TestProfilesNeedTheSettingAndTheToken(t *testing.T) {
	for _, c := range []struct {
		on          bool
		path, token string
		want        int
	}{
		{false, "heap", "sesame", http.StatusNotFound},
		{true, "heap", "sesame", http.StatusOK},
		{true, "trace?seconds=0.01", "sesame", http.StatusOK},
		{true, "cmdline", "sesame", http.StatusNotFound},
		{true, "heap", "", http.StatusUnauthorized},
		{true, "profile", "wrong", http.StatusUnauthorized},
		{true, "trace", "", http.StatusUnauthorized},
	} {
		cfg := config.Default()
		cfg.AdminToken, cfg.Pprof = "sesame", c.on
		req, reply := httptest.NewRequest(http.MethodGet, "http://localhost/debug/pprof/"+c.path, nil), httptest.NewRecorder()
		req.Header.Set("Authorization", "Bearer "+c.token)
		(&Server{log: slog.New(slog.DiscardHandler)}).routes(&cfg, prometheus.NewRegistry()).ServeHTTP(reply, req)
		if reply.Code != c.want {
			t.Errorf("%+v: got %d", c, reply.Code)
		}
	}
}
