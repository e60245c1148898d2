package edge_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

const withheldWrites = "covey_cluster_invalidations_withheld_total"

// counter answers a GET with the number of writes to its URL so far.
func counter() http.HandlerFunc {
	var mu sync.Mutex
	writes := map[string]int{}
	return func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		lifetime := fresh
		if r.Method != http.MethodGet {
			writes[r.RequestURI]++
			lifetime = "Cache-Control: no-store"
		}
		body := strconv.Itoa(writes[r.RequestURI])
		mu.Unlock()
		scenario.Respond(http.StatusOK, body, lifetime)(w, r)
	}
}

func postTo(c *scenario.Client, target string) string {
	return c.Do(http.MethodPost, target, nil).ExpectStatus(http.StatusOK).Body
}

func inLetters(i int) string {
	return strings.Map(func(c rune) rune { return c - '0' + 'a' }, strconv.Itoa(i))
}

// beacons give the i-th target of each kind of steady write.
var beacons = map[string]func(i int) string{
	"one URL":      func(int) string { return "/graphql" },
	"new queries":  func(i int) string { return fmt.Sprint("/collect?", strings.Repeat("x", 4000), i) },
	"new numbers":  func(i int) string { return fmt.Sprintf("/items/%d/like", i) },
	"new words":    func(i int) string { return "/events/" + inLetters(i) },
	"beside files": func(i int) string { return fmt.Sprint("/", i) },
}

// postUntilWithheld returns how many writes it took for the edges to agree.
func postUntilWithheld(t *testing.T, s *scenario.Scenario, target func(int) string) int {
	t.Helper()
	before := s.Metric(withheldWrites)
	for i := range 100 {
		if postTo(s.Client, target(i)); s.Metric(withheldWrites) > before {
			return i + 1
		}
	}
	t.Fatalf("every write to %.40s was sent to the peers", target(0))
	return 0
}

func TestWriteToWhatNobodyCachesCostsNoMessageAndStillInvalidates(t *testing.T) {
	for name, target := range beacons {
		t.Run(name, func(t *testing.T) {
			s := scenario.Start(t, scenario.Setup{Edges: 3})
			s.Origin.Handle("*", counter())
			s.Get("/1.png")
			sent := postUntilWithheld(t, s, target)
			applied := s.Metric("covey_cluster_purges_applied_total")
			for i := range 50 {
				postTo(s.Client, target(sent+i))
			}
			if more := s.Metric("covey_cluster_purges_applied_total") - applied; more > 0 {
				t.Errorf("the edges applied %v more purges", more)
			}
			s.Get("/1.png").ExpectCache("hit")

			// The writes have not kept the URL from being cached, and the next one removes it.
			reader, page := s.Via(s.Edge(2), scenario.HTTP1), target(sent)
			reader.Get(page)
			reader.Get(page).ExpectCache("hit")
			want := postTo(s.Client, page)
			for i := range 3 {
				s.Via(s.Edge(i), scenario.HTTP1).Get(page).Expect(http.StatusOK, want)
			}
		})
	}
}

func TestPageThatWasPostedToIsStoredAtOnce(t *testing.T) {
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		s.Origin.Handle("*", counter())
		want := strconv.Itoa(postUntilWithheld(t, s, func(int) string { return "/page" }))
		s.Get("/page").Expect(http.StatusOK, want).ExpectCache("stored")
		s.Get("/page").Expect(http.StatusOK, want).ExpectCache("hit")
		for range 3 {
			want = postTo(s.Client, "/page")
			s.Get("/page").Expect(http.StatusOK, want)
		}
	})
}

func TestHangingUpOnAWriteRemovesACopyOnlyIfTheOriginMayHaveTakenIt(t *testing.T) {
	for name, c := range map[string]struct {
		sent, answer string
		kept         bool
	}{
		"refused":    {"ab", "405 Method Not Allowed", true},
		"broken off": {"a", "", true},
		"accepted":   {"ab", "204 No Content", false},
		"unanswered": {"ab", "", false},
	} {
		t.Run(name, func(t *testing.T) {
			eachServer(t, func(t *testing.T, s *scenario.Scenario, conn net.Conn) {
				arrived := s.Barrier()
				s.Origin.Handle("/a", scenario.Respond(http.StatusOK, "old", fresh), scenario.After(arrived, func(w http.ResponseWriter, r *http.Request) {
					if _, _ = io.Copy(io.Discard, r.Body); c.answer == "" {
						<-r.Context().Done()
						scenario.Die(w, r)
					}
					raw("HTTP/1.1 "+c.answer+"\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")(w, r)
				}), scenario.Respond(http.StatusOK, "new", fresh))
				s.Get("/a")
				fmt.Fprint(conn, "POST /a HTTP/1.1\r\nHost: site.test\r\nContent-Length: 2\r\n\r\n", c.sent)
				arrived.AwaitArrivals(1)
				conn.Close()
				arrived.Open()
				s.Await("the write has ended", func() bool { return s.Metric("covey_requests_total") == 2 })
				if got := s.Get("/a").Body; (got == "old") != c.kept {
					t.Errorf("the next GET has %q", got)
				}
			})
		})
	}
}

func TestWritesCostNoFetchUnderWayItsCopy(t *testing.T) {
	for _, stage := range []string{"before headers", "mid-body"} {
		t.Run(stage, func(t *testing.T) {
			s := scenario.Start(t, scenario.Setup{Edges: 2})
			held := s.Barrier()
			slow := inTwoParts(held, "o", "ld", fresh)
			if stage == "before headers" {
				slow = scenario.After(held, scenario.Respond(http.StatusOK, "old", fresh))
			}
			s.Origin.Handle("*", counter())
			s.Origin.Handle("/a/1", slow)
			s.Origin.Handle("/a/2", slow, scenario.Respond(http.StatusOK, "new", fresh))
			reader := s.Via(s.Edge(1), scenario.HTTP1)
			spared, overtaken := reader.Go("/a/1"), reader.Go("/a/2")
			held.AwaitArrivals(2)
			for i := range 100 {
				postTo(s.Client, fmt.Sprint("/a/", 101-i))
			}
			held.Open()
			scenario.FinishAll(spared, overtaken)
			s.AwaitNoFills()
			reader.Get("/a/1").Expect(http.StatusOK, "old").ExpectCache("hit")
			reader.Get("/a/2").Expect(http.StatusOK, "new")
		})
	}
}

func TestReadsThatCannotBeSharedLeaveTheAgreementStanding(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Edges: 2})
	s.Origin.Reply("*", "private", "Cache-Control: no-store")
	item := func(i int) string { return fmt.Sprint("/items/", i) }
	for i := range 40 {
		s.Get(item(i))
		s.Via(s.Edge(1), scenario.HTTP1).Get(item(100 + i))
	}
	postUntilWithheld(t, s, item)
	before := s.Metric(withheldWrites)
	for i := range 20 {
		s.Get(item(200 + i))
		postTo(s.Client, item(200+i))
	}
	if withheld := s.Metric(withheldWrites) - before; withheld != 20 {
		t.Errorf("%v of 20 writes needed no message", withheld)
	}

	// The first that can be shared may have missed a write, and ends the run.
	s.Origin.Handle("*", counter())
	s.Get(item(300)).ExpectCache("detail=promised")
	s.Get(item(300)).ExpectCache("stored")
	postTo(s.Client, item(300))
	s.Get(item(300)).Expect(http.StatusOK, "1")
}

func TestEdgeThatJoinsIsToldOfWrites(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Edges: 2})
	s.Origin.Handle("*", counter())
	sent := postUntilWithheld(t, s, beacons["new numbers"])
	joined, err := s.Cluster.AddEdge(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	s.Await("all know the new edge", func() bool { return s.Metric("covey_cluster_edges") == 9 })
	reader, page := s.Via(joined, scenario.HTTP1), ""
	for i := sent; page == "" || s.Holder(page) != joined; i++ {
		page = beacons["new numbers"](i)
	}
	reader.Get(page).Expect(http.StatusOK, "0").ExpectCache("stored")
	postTo(s.Client, page)
	reader.Get(page).Expect(http.StatusOK, "1")
}

func TestEdgeThatWasAwayLosesOnlyWhatWasWritten(t *testing.T) {
	for name, target := range beacons {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.DataDir, cfg.PurgeLogRecords = t.TempDir(), 1 }})
			s.Origin.Handle("*", counter())
			written, kept := target(250), []string{"/1.png", "/page", target(1000) + "0"}
			for _, target := range append(kept, written) {
				s.Get(target)
			}
			s.AwaitNoFills()
			absent := s.Edge(0)
			if err := s.Cluster.DrainEdge(t.Context(), absent); err != nil {
				t.Fatal(err)
			}
			want := ""
			for range 2 { // Each leaves at least one record.
				other, err := s.Cluster.AddEdge(t.Context())
				if err != nil {
					t.Fatal(err)
				}
				writer := s.Via(other, scenario.HTTP1)
				for i := range 250 {
					postTo(writer, target(i))
				}
				want = postTo(writer, written)
				writer.Close()
				if err := s.Cluster.DrainEdge(t.Context(), other); err != nil {
					t.Fatal(err)
				}
			}
			returned, err := s.Cluster.AddEdge(t.Context(), func(cfg *config.Config) { cfg.ID = absent.ID() })
			if err != nil {
				t.Fatal(err)
			}
			reader := s.Via(returned, scenario.HTTP1)
			reader.Get(written).Expect(http.StatusOK, want)
			for _, target := range kept {
				reader.Get(target).ExpectCache("hit", "detail=disk")
			}
		})
	}
}

func TestNoReadBegunAfterAWritesAnswerGetsTheOldBody(t *testing.T) {
	const edges, writers, pages = 3, 6, 40
	s := scenario.Start(t, scenario.Setup{Edges: edges})
	s.Origin.Handle("*", counter())
	var clients []*scenario.Client
	for i := range edges {
		clients = append(clients, s.Via(s.Edge(i), scenario.HTTP1))
	}
	var all sync.WaitGroup
	for w := range writers {
		all.Go(func() {
			random := rand.New(rand.NewPCG(2, uint64(w)))
			for page := range pages {
				// Each page is new, so that the first reads race with the making and reclaiming of agreements.
				folder := "/" + inLetters(w*pages+page) + "/"
				target, writer := folder+"0", clients[random.IntN(edges)]
				var answered atomic.Int64
				read := func(c *scenario.Client) {
					floor := answered.Load()
					r := c.Get(target).ExpectStatus(http.StatusOK)
					if got, _ := strconv.ParseInt(r.Body, 10, 64); got < floor {
						t.Errorf("%s: version %d after the answer to write %d (%s)", target, got, floor, r.Header.Get("Cache-Status"))
					}
				}
				for i := range random.IntN(6) {
					postTo(writer, fmt.Sprint(folder, i+1))
				}
				var racing sync.WaitGroup
				for i, quiet := 0, random.IntN(4); i < 5; i++ {
					if reader := clients[random.IntN(edges)]; i >= quiet {
						racing.Go(func() { read(reader) })
					}
					version, _ := strconv.ParseInt(postTo(writer, target), 10, 64)
					if answered.Store(version); i >= quiet {
						read(clients[random.IntN(edges)])
					}
				}
				racing.Wait()
			}
		})
	}
	if all.Wait(); s.Metric("covey_cluster_promises_reclaimed_total") == 0 {
		t.Error("no read met a promise")
	}
}
