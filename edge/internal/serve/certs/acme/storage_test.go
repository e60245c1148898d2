package acme

import (
	"errors"
	"io/fs"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

const certKey = "certificates/ca/a.test/a.test.crt"

type testEdge struct {
	*sharedStorage
	away atomic.Bool
}

func startEdges(t *testing.T, n int) []*testEdge {
	edges, addrs := make([]*testEdge, n), make([]string, n)
	for i := range edges {
		e := new(testEdge)
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if e.away.Load() {
				panic(http.ErrAbortHandler)
			}
			e.ServeHTTP(w, r)
		}))
		t.Cleanup(server.Close)
		edges[i], addrs[i] = e, server.Listener.Addr().String()
		var err error
		e.sharedStorage, err = newSharedStorage(t.Context(), filepath.Join(t.TempDir(), "acme"), Options{
			Peers: func() []string { return addrs }, PeerAddr: addrs[i], Log: slog.New(slog.DiscardHandler),
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	return edges
}

func (e *testEdge) store(t *testing.T, key, value string) {
	t.Helper()
	if err := e.Store(t.Context(), key, []byte(value)); err != nil {
		t.Fatal(err)
	}
}

func (e *testEdge) wantOnDisk(t *testing.T, key, want string) {
	t.Helper()
	if got, _ := os.ReadFile(e.Filename(key)); string(got) != want {
		t.Errorf("%s holds %q, want %q", key, got, want)
	}
}

func TestChangesReachEveryEdge(t *testing.T) {
	edges := startEdges(t, 3)
	edges[0].store(t, certKey, "first")
	edges[0].store(t, "ocsp/a.test", "own")
	edges[2].wantOnDisk(t, certKey, "first")
	edges[2].wantOnDisk(t, "ocsp/a.test", "")
	if info, err := os.Stat(edges[2].Filename(certKey)); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the copy is %v, %v", info, err)
	}
	if err := edges[1].Delete(t.Context(), certKey); err != nil {
		t.Fatal(err)
	}
	if _, err := edges[0].Load(t.Context(), certKey); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("after deletion: %v", err)
	}
}

func TestAbsentEdgeCatchesUp(t *testing.T) {
	edges := startEdges(t, 2)
	edges[0].store(t, certKey, "old")
	edges[1].away.Store(true)
	edges[0].store(t, certKey, "renewed")
	edges[0].store(t, "acme/ca/challenge_tokens/a.test.json", "token")
	edges[1].away.Store(false)

	if got, err := edges[1].Load(t.Context(), "acme/ca/challenge_tokens/a.test.json"); string(got) != "token" {
		t.Errorf("a missed challenge loads as %q, %v", got, err)
	}
	for _, e := range edges {
		e.sync(t.Context())
		e.wantOnDisk(t, certKey, "renewed")
	}
}

func TestOneOfManyGetsTheLock(t *testing.T) {
	edges := startEdges(t, 4)
	edges[0].away.Store(true)
	winners := make(chan *testEdge, len(edges))
	var wg sync.WaitGroup
	for _, e := range edges[1:] {
		wg.Go(func() {
			if locked, _ := e.TryLock(t.Context(), "issue"); locked {
				winners <- e
			}
		})
	}
	if wg.Wait(); len(winners) != 1 {
		t.Fatalf("%d edges got the lock", len(winners))
	}
	if locked, _ := edges[0].TryLock(t.Context(), "issue"); locked {
		t.Fatal("an edge that was away got it too")
	}
	_ = (<-winners).Unlock(t.Context(), "issue")
	if locked, err := edges[0].TryLock(t.Context(), "issue"); !locked {
		t.Errorf("not free after Unlock: %v", err)
	}
}

func TestLeaseLastsWhileItsHolderLives(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, err := newSharedStorage(t.Context(), t.TempDir(), Options{Peers: func() []string { return []string{"self"} }, PeerAddr: "self"})
		if err != nil {
			t.Fatal(err)
		}
		s.leases.grant("issue", "an edge that died")
		start := time.Now()
		if err := s.Lock(t.Context(), "issue"); err != nil || time.Since(start) != leaseTime+retryEvery {
			t.Fatalf("locked after %v, %v", time.Since(start), err)
		}
		time.Sleep(10 * leaseTime)
		if s.leases.grant("issue", "a rival") {
			t.Error("the lease was not renewed")
		}
	})
}

func TestPeersCannotLeaveTheSharedFolders(t *testing.T) {
	edges := startEdges(t, 2)
	for _, key := range []string{"../outside", "acme/../../outside", "/acme", "locks/x", "", "."} {
		for op, c := range map[operation]call{opStore: {Files: []file{{Key: key}}}, opFetch: {Name: key}, opDelete: {Name: key}} {
			if _, err := edges[0].peers.call(t.Context(), edges[1].peers.self, op, c); err == nil {
				t.Errorf("%s of %q was accepted", op, key)
			}
		}
	}
}

func TestEdgeWithoutACMEKeepsCallsFromTheOrigin(t *testing.T) {
	handler := (*Client)(nil).Private(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("passed on") }))
	req, reply := httptest.NewRequest(http.MethodPost, "/", nil), httptest.NewRecorder()
	req.Header.Set(operationField, string(opStore))
	if handler.ServeHTTP(reply, req); reply.Code != http.StatusNotImplemented {
		t.Errorf("status %d", reply.Code)
	}
}
