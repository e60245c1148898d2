package admin

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/identity"
	"github.com/covey-cdn/covey/internal/rpc"
	"github.com/covey-cdn/covey/internal/survey"
	"github.com/covey-cdn/covey/internal/wait"
)

// scriptedEdge answers as an edge would, or not at all.
type scriptedEdge struct {
	api.UnimplementedListServiceServer
	api.UnimplementedTailServiceServer
	api.UnimplementedWarmServiceServer
	silent bool
	// flood is how many lines it sends, before it closes flooded.
	flood   int
	flooded chan struct{}
}

func (e *scriptedEdge) wait(ctx context.Context) {
	if e.silent {
		<-ctx.Done()
	}
}

func (e *scriptedEdge) List(_ *api.ListRequest, s api.ListService_ListServer) error {
	e.wait(s.Context())
	return s.Send(&api.ListResponse{Copies: []*api.ListedCopy{{Url: "https://a.test/"}}})
}

func (e *scriptedEdge) Warm(_ *api.WarmRequest, s api.WarmService_WarmServer) error {
	e.wait(s.Context())
	return s.Send(&api.WarmResponse{Result: api.WarmResult_WARM_RESULT_WARMED})
}

func (e *scriptedEdge) Tail(_ *api.TailRequest, s api.TailService_TailServer) error {
	e.wait(s.Context())
	line := []byte(`{"path":"/` + strings.Repeat("x", 16<<10) + "\"}\n")
	for range e.flood {
		if err := s.Send(&api.TailResponse{Lines: line}); err != nil {
			return err
		}
	}
	if e.flooded != nil {
		close(e.flooded)
	}
	for s.Send(new(api.TailResponse)) == nil && wait.For(s.Context(), wait.Beat) == nil {
		continue
	}
	return nil
}

type nodeWithEdges struct {
	*scriptedNode
	edges survey.Edges
}

func (n nodeWithEdges) Edges() survey.Edges { return n.edges }

// amongEdges returns a client of a node with these edges. A nil one is of an earlier release.
func amongEdges(t *testing.T, edges map[string]*scriptedEdge) *Client {
	id, _ := identity.New("")
	var members gossip.Members
	for name, e := range edges {
		server := rpc.NewServer("test", id)
		if e != nil {
			api.RegisterListServiceServer(server, e)
			api.RegisterTailServiceServer(server, e)
			api.RegisterWarmServiceServer(server, e)
		}
		members = append(members, &api.Member{Id: name, Role: api.Role_ROLE_EDGE, GrpcAddress: serveEdge(t, server)})
	}
	pool := rpc.NewPool(rpc.Dialer{Cluster: "test", Identity: id})
	t.Cleanup(pool.Close)
	_, client := listen(t, "", nodeWithEdges{new(scriptedNode), survey.Edges{Nodes: pool, Members: func() gossip.Members { return slices.Clone(members) }}})
	return client
}

func serveEdge(t *testing.T, server *grpc.Server) string {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = server.Serve(ln) }()
	t.Cleanup(server.Stop)
	return ln.Addr().String()
}

var errSeenAll = errors.New("the test has seen all")

func TestOlderAndSilentEdgesAreNamedAndHoldUpNothing(t *testing.T) {
	t.Parallel()
	edges := map[string]*scriptedEdge{"good": {}, "old": nil, "silent": {silent: true}}
	client := amongEdges(t, edges)
	expect := func(what string, missing []Missing) {
		if text := fmt.Sprint(missing); len(missing) != 2 || !strings.Contains(text, "old: it runs an earlier release") || !strings.Contains(text, "silent: it did not answer") {
			t.Errorf("%s: missing are %s", what, text)
		}
	}
	var calls sync.WaitGroup
	calls.Go(func() {
		page, err := client.List(t.Context(), ListQuery{Limit: 10})
		if expect("ls", page.Missing); err != nil || len(page.Objects) != 1 || page.Cursor != "" {
			t.Errorf("ls: %+v, %v", page, err)
		}
	})
	calls.Go(func() {
		var missing []Missing
		following := false
		_ = client.Tail(t.Context(), TailQuery{Rate: 1}, func(e TailEvent) error {
			if following = following || e.Event == TailFollowing; e.Event == TailMissing {
				missing = append(missing, Missing{e.Region, e.Edge, e.Error})
			}
			if following && len(missing) >= 2 {
				return errSeenAll
			}
			return nil
		})
		expect("tail", missing)
	})
	for range 8 {
		calls.Go(func() {
			if reply, err := client.Warm(t.Context(), Warm{URL: "https://a.test/"}); err != nil || reply.Results[0].Result != Warmed {
				t.Errorf("warm: %+v, %v", reply, err)
			}
		})
	}
	reply, err := amongEdges(t, map[string]*scriptedEdge{"old": nil, "silent": {silent: true}}).Warm(t.Context(), Warm{URL: "https://a.test/"})
	if expect("warm", reply.Missing); err != nil || reply.Results[0].Result != Failed {
		t.Errorf("warm without a good edge: %+v, %v", reply, err)
	}
	calls.Wait()
}

func TestTailSurvivesAStalledReader(t *testing.T) {
	t.Parallel()
	// The lines are more than all buffers on their way can hold.
	edge := &scriptedEdge{flood: 2000, flooded: make(chan struct{})}
	var shown, dropped int
	err := amongEdges(t, map[string]*scriptedEdge{"e1": edge}).Tail(t.Context(), TailQuery{Rate: 1}, func(e TailEvent) error {
		<-edge.flooded
		if dropped += int(e.Skipped); e.Request != nil {
			shown++
		}
		if shown+dropped == edge.flood {
			return errSeenAll
		}
		return nil
	})
	if !errors.Is(err, errSeenAll) || shown == 0 || dropped == 0 {
		t.Errorf("%d shown and %d dropped: %v", shown, dropped, err)
	}
}

func FuzzQueries(f *testing.F) {
	f.Add("site=*.a.test&within=B.test&prefix=https://é.test/a*&tag=x&limit=5&cursor=AQACZTEA")
	f.Add("client=::ffff:192.0.2.1&client=10.0.0.0/8&status=5xx&status=0&outcome=%ff&path=/%1b&slow=1s&rate=3")
	f.Fuzz(func(t *testing.T, text string) {
		query, _ := url.ParseQuery(text)
		if in, err := readListQuery(query); err == nil {
			if _, err := proto.Marshal(in); err != nil || in.Limit > MaxListLimit {
				t.Errorf("%v: %v", in, err)
			}
		}
		if in, err := readTailQuery(query); err == nil {
			if _, err := proto.Marshal(in); err != nil || in.Rate > MaxTailRate {
				t.Errorf("%v: %v", in, err)
			}
		}
		if edges, err := decodeListCursor(query.Get("cursor")); err == nil && encodeListCursor(edges) == "" {
			t.Errorf("the cursor %v would end a listing", edges)
		}
		event := TailEvent{Edge: text, Request: &Request{Path: text, Client: text, RequestID: text}}
		if line := []byte(event.String()); bytes.ContainsFunc(line, func(r rune) bool { return !strconv.IsPrint(r) }) {
			t.Errorf("%q is not text", line)
		}
	})
}
