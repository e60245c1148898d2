package edge_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestEarlyHintsArePassedOnAndNotTakenForTheReply(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		const link = "</app.css>; rel=preload; as=style"
		s.Origin.Handle("/a", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Link", link)
			w.WriteHeader(http.StatusEarlyHints)
			w.Header().Del("Link")
			scenario.Respond(200, "page", fresh)(w, r)
		})
		first := s.Get("/a").Expect(200, "page").ExpectHeader("Link", "")
		if len(first.Interim) != 1 || first.Interim[0].Status != 103 || first.Interim[0].Header.Get("Link") != link {
			t.Errorf("the interim responses are %v, want one 103 with the link", first.Interim)
		}
		if again := s.Get("/a").Expect(200, "page").ExpectCache("hit").ExpectHeader("Link", ""); len(again.Interim) != 0 {
			t.Errorf("a hit repeated %v", again.Interim)
		}
	})
}

// trailing is a body that sets a trailer when it ends.
type trailing struct {
	io.Reader
	trailer http.Header
}

func (b trailing) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	if err != nil {
		b.trailer.Set("X-Sum", "42")
	}
	return n, err
}

func TestBodiesAndTrailersPassBothWays(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		s.Origin.Handle("/echo", func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			scenario.Begin(w, string(body), fresh, "Trailer: X-Echo")
			w.Header().Set("X-Echo", "sum="+r.Trailer.Get("X-Sum"))
		})
		s.Do(http.MethodPut, "/echo", strings.NewReader(video), "Expect: 100-continue").Expect(200, video)

		trailer := http.Header{"X-Sum": nil}
		req := s.NewRequest(http.MethodPost, "/echo", trailing{strings.NewReader(video), trailer})
		req.Trailer = trailer
		if got := s.Send(req).Finish().Expect(200, video).Trailer.Get("X-Echo"); got != "sum=42" {
			t.Errorf("the trailer came back as %q", got)
		}
		for range 2 {
			if got := s.Get("/echo", "TE: trailers").Expect(200, "").Trailer.Get("X-Echo"); got != "sum=" {
				t.Errorf("a cacheable response's trailer came as %q", got)
			}
		}
	})
}

func TestUploadStreamsAndMayBeAnsweredEarly(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		s.Origin.Handle("/up", func(w http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(w).EnableFullDuplex()
			start := make([]byte, 5)
			_, _ = io.ReadFull(r.Body, start)
			scenario.Begin(w, string(start), "Connection: close", "Content-Length: 5")
		})
		body, feed := io.Pipe()
		defer feed.Close()
		call := s.Send(s.NewRequest(http.MethodPost, "/up", body))
		_, _ = io.WriteString(feed, "start")
		call.ExpectNext("start").HangUp()
	})
}

func TestServerSentEventsArriveAsTheyAreSent(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		first, hungUp := s.Barrier(), s.Barrier()
		s.Origin.Handle("/feed", func(w http.ResponseWriter, r *http.Request) {
			scenario.Begin(w, "", fresh, "Content-Type: text/event-stream")
			first.Wait()
			scenario.Send(w, "data: 1\n\n")
			<-r.Context().Done()
			hungUp.Wait()
		})
		calls := []*scenario.Call{s.Go("/feed", "Accept-Encoding: gzip"), s.Go("/feed")}
		for _, call := range calls {
			call.Head().ExpectStatus(200).ExpectCache("!collapsed")
		}
		first.Open()
		for _, call := range calls {
			call.ExpectNext("data: 1\n\n").HangUp()
		}
		hungUp.AwaitArrivals(len(calls)) // The origin learns that its clients have gone.
	})
}

func TestWebSocketIsTunnelled(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	closed := s.Barrier()
	s.Origin.Handle("/ws", func(w http.ResponseWriter, r *http.Request) {
		if conn, err := websocket.Accept(w, r, nil); err == nil {
			stream := websocket.NetConn(r.Context(), conn, websocket.MessageText)
			_, _ = io.Copy(stream, stream)
			closed.Wait()
		}
	})
	conn, _, err := websocket.Dial(t.Context(), "ws://"+s.Edge(0).Addrs().HTTP+"/ws", nil) //nolint:bodyclose // the connection owns it
	if err != nil {
		t.Fatal(err)
	}
	for _, message := range []string{"one", "two"} {
		_ = conn.Write(t.Context(), websocket.MessageText, []byte(message))
		if _, echo, err := conn.Read(t.Context()); err != nil || string(echo) != message {
			t.Errorf("the echo of %q is %q, %v", message, echo, err)
		}
	}
	_ = conn.CloseNow()
	closed.AwaitArrivals(1)
}

func TestOnlyWebSocketMayBeSwitchedTo(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	s.Origin.Handle("/a", raw("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n"))
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		s.Do(method, "/a", nil, "Connection: Upgrade", "Upgrade: h2c").ExpectStatus(502)
		expectField(t, lastRequest(t, s, "/a"), "Upgrade", "")
	}
}
