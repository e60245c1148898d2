package acme

import (
	"context"
	"encoding/pem"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/serve/certs"
)

// cutLink is a link that fails while either of its regions is cut off.
type cutLink struct {
	grpc.ClientConnInterface
	ends [2]*atomic.Bool
}

func (l cutLink) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	if l.ends[0].Load() || l.ends[1].Load() {
		return nil, status.Error(codes.Unavailable, "cut")
	}
	return l.ClientConnInterface.NewStream(ctx, desc, method, options...)
}

type testRegion struct {
	edges []*testEdge
	cut   atomic.Bool
	conn  *grpc.ClientConn
}

// startRegions starts the regions a, b and c, with two edges each. Calls from afar reach the second.
func startRegions(t *testing.T) []*testRegion {
	regions := []*testRegion{{}, {}, {}}
	for _, r := range regions {
		r.edges = startEdges(t, 2)
		server, service := grpc.NewServer(), new(Service)
		service.storage.Store(r.edges[1].sharedStorage)
		api.RegisterAcmeServiceServer(server, service)
		ln, err := net.Listen("tcp", "127.0.0.1:0")
		if err == nil {
			r.conn, err = grpc.NewClient("passthrough:///"+ln.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()),
				grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(partSize+1024)))
		}
		if err != nil {
			t.Fatal(err)
		}
		go func() { _ = server.Serve(ln) }()
		t.Cleanup(func() { r.conn.Close(); server.Stop() })
	}
	for _, r := range regions {
		var list []Region
		for i, other := range regions {
			if list = append(list, Region{Name: string(rune('a' + i))}); other != r {
				list[i].Link = cutLink{other.conn, [2]*atomic.Bool{&r.cut, &other.cut}}
			}
		}
		for _, e := range r.edges {
			e.issuer, e.regions = "ca", func() []Region { return list }
		}
	}
	return regions
}

func TestChangesReachEveryRegion(t *testing.T) {
	regions := startRegions(t)
	const token = "acme/ca/challenge_tokens/a.test.json"
	regions[2].cut.Store(true)
	regions[0].edges[0].store(t, token, "token")
	regions[1].edges[0].wantOnDisk(t, token, "token")
	large := strings.Repeat("x", partSize) // Encoded, it takes more than one message.
	if err := regions[0].edges[1].FileStorage.Store(t.Context(), certKey, []byte(large)); err != nil {
		t.Fatal(err)
	}
	regions[2].cut.Store(false)
	late := regions[2].edges[0]
	if got, err := late.Load(t.Context(), token); string(got) != "token" {
		t.Errorf("a missed challenge loads as %q, %v", got, err)
	}
	if late.syncRegions(t.Context()); !late.FileStorage.Exists(t.Context(), certKey) {
		t.Error("the region has not caught up")
	}
	if err := late.Delete(t.Context(), token); err != nil {
		t.Fatal(err)
	}
	regions[0].edges[0].wantOnDisk(t, token, "")
}

func TestOneEdgeOfTheWorldGetsTheLock(t *testing.T) {
	regions := startRegions(t)
	winners := make(chan *testEdge, 6)
	var wg sync.WaitGroup
	for _, r := range regions {
		for _, e := range r.edges {
			wg.Go(func() {
				if locked, _ := e.TryLock(t.Context(), "issue"); locked {
					winners <- e
				}
			})
		}
	}
	if wg.Wait(); len(winners) != 1 {
		t.Fatalf("%d edges got the lock", len(winners))
	}
	_ = (<-winners).Unlock(t.Context(), "issue")
	if locked, err := regions[2].edges[0].TryLock(t.Context(), "issue"); !locked {
		t.Errorf("not free after Unlock: %v", err)
	}
}

func TestRegionThatMissedARenewalFindsItBeforeItOrders(t *testing.T) {
	regions := startRegions(t)
	first, late := regions[0].edges[0], regions[2].edges[0]
	first.store(t, certKey, "old")
	regions[2].cut.Store(true)
	first.store(t, certKey, "renewed")
	regions[2].cut.Store(false)
	if err := late.Lock(t.Context(), issueLock+"a.test"); err != nil {
		t.Fatal(err)
	}
	late.wantOnDisk(t, certKey, "renewed")
}

func TestRegionThatIsCutOffOrdersInTheEnd(t *testing.T) {
	for _, c := range []struct {
		own     string
		renewal bool
		want    time.Duration
	}{{"a", false, 0}, {"a", true, 0}, {"c", false, firstOrderPatience}, {"c", true, longestPatience}} {
		synctest.Test(t, func(t *testing.T) {
			cut := new(atomic.Bool)
			cut.Store(true)
			s, err := newSharedStorage(t.Context(), t.TempDir(), Options{
				Peers: func() []string { return []string{"self"} }, PeerAddr: "self", Log: slog.New(slog.DiscardHandler),
				Regions: func() []Region { return []Region{{Name: c.own}, {"b", cutLink{ends: [2]*atomic.Bool{cut, cut}}}} },
			})
			if err != nil {
				t.Fatal(err)
			}
			if s.issuer = "ca"; c.renewal {
				cert, _ := certs.SelfSigned()
				(&testEdge{sharedStorage: s}).store(t, certKey, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Certificate[0]})))
			}
			start := time.Now()
			if err := s.Lock(t.Context(), issueLock+"a.test"); err != nil || time.Since(start) != c.want {
				t.Errorf("%+v: locked after %v, %v", c, time.Since(start), err)
			}
		})
	}
}
