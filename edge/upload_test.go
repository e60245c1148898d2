package edge_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func continued(r *scenario.Response) bool {
	return slices.ContainsFunc(r.Interim, func(i scenario.Interim) bool { return i.Status == http.StatusContinue })
}

func TestOriginDecidesOnExpectContinue(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		s.Origin.Handle("/echo", func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			scenario.Respond(200, string(body))(w, r)
		})
		for _, body := range []io.Reader{strings.NewReader("body"), io.MultiReader(strings.NewReader("body"))} {
			if r := s.Do(http.MethodPut, "/echo", body, "Expect: 100-continue").Expect(200, "body"); len(r.Interim) != 1 || !continued(r) {
				t.Errorf("the interim responses are %v, want one 100", r.Interim)
			}
			expectField(t, lastRequest(t, s, "/echo"), "Expect", "100-continue")
		}
		for path, closing := range map[string]string{"/closes": "Connection: close\r\n", "/stays": ""} {
			s.Origin.Handle(path, raw("HTTP/1.1 401 Unauthorized\r\nContent-Length: 2\r\n"+closing+"\r\nno"))
			if continued(s.Do(http.MethodPut, path, strings.NewReader("body"), "Expect: 100-continue").Expect(401, "no")) {
				t.Errorf("%s: the client was asked for a body that the origin refused", path)
			}
		}
	})
}

const tooLarge = "HTTP/1.1 413 Content Too Large\r\nConnection: close\r\nContent-Length: 2\r\n\r\nno"

func TestEarlyRefusalOfAnUploadArrives(t *testing.T) {
	t.Parallel()
	large := strings.Repeat("x", 8<<20)
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		s.Origin.Handle("/up", raw(tooLarge))
		for range 5 {
			s.Do(http.MethodPost, "/up", strings.NewReader(large)).Expect(413, "no")
		}
	})
}

// eachServer runs a test with a bare connection to each HTTP/1 server.
func eachServer(t *testing.T, test func(t *testing.T, s *scenario.Scenario, conn net.Conn)) {
	for _, server := range []string{config.Default().HTTPServer, "stock"} {
		t.Run(server, func(t *testing.T) {
			s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.HTTPServer = server }})
			conn, err := net.Dial("tcp", s.Edge(0).Addrs().HTTP)
			if err != nil {
				t.Fatal(err)
			}
			defer conn.Close()
			test(t, s, conn)
		})
	}
}

func TestEarlyRefusalReachesAClientThatReadsOnlyAfterSending(t *testing.T) {
	t.Parallel()
	eachServer(t, func(t *testing.T, s *scenario.Scenario, conn net.Conn) {
		const size = 32 << 20
		s.Origin.Handle("/up", raw(tooLarge))
		fmt.Fprintf(conn, "POST /up HTTP/1.1\r\nHost: site.test\r\nContent-Length: %d\r\n\r\n", size)
		if _, err := conn.Write(make([]byte, size)); err != nil {
			t.Fatal(err)
		}
		if line, err := bufio.NewReader(conn).ReadString('\n'); !strings.Contains(line, " 413 ") {
			t.Errorf("got %q and %v", line, err)
		}
	})
}

func TestBodiesThatCameWithTheirHeadsReachTheOriginApart(t *testing.T) {
	eachServer(t, func(t *testing.T, s *scenario.Scenario, conn net.Conn) {
		s.Origin.Handle("/echo", func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			scenario.Respond(http.StatusOK, string(body))(w, r)
		})
		bodies, all := []string{"a", "GET / HTTP/1.1\r\n\r\n", strings.Repeat("b", 3000), strings.Repeat("c", 5000), "d"}, ""
		for _, body := range bodies {
			all += fmt.Sprintf("POST /echo HTTP/1.1\r\nHost: site.test\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
		}
		fmt.Fprint(conn, all)
		answers := bufio.NewReader(conn)
		for _, want := range bodies {
			resp, err := http.ReadResponse(answers, nil)
			if err != nil {
				t.Fatal(err)
			}
			got, _ := io.ReadAll(resp.Body)
			if resp.Body.Close(); string(got) != want {
				t.Errorf("the origin got %.30q for %.30q", got, want)
			}
		}
	})
}

func TestBodyThatBreaksOffIsAnErrorOnHTTP10Too(t *testing.T) {
	t.Parallel()
	eachServer(t, func(t *testing.T, s *scenario.Scenario, conn net.Conn) {
		s.Origin.Handle("/a", raw("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\npart\r\n"))
		fmt.Fprint(conn, "GET /a HTTP/1.0\r\nHost: site.test\r\n\r\n")
		if got, err := io.ReadAll(conn); err == nil {
			t.Errorf("%q ended like a whole response", got)
		}
	})
}

func TestIfMatchTakesTheTagThatAReadGave(t *testing.T) {
	t.Parallel()
	text := strings.Repeat("compressible ", 100)
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		for path, own := range map[string]string{"/strong": `"v1"`, "/weak": `W/"v1"`} {
			s.Origin.Handle(path, func(w http.ResponseWriter, r *http.Request) {
				if condition := r.Header.Get("If-Match"); condition != "" && !slices.Contains(strings.Split(condition, ", "), own) {
					scenario.Respond(412, "")(w, r)
					return
				}
				scenario.Respond(200, text, fresh, "ETag: "+own, "Content-Type: text/plain")(w, r)
			})
			given := s.Get(path, "Accept-Encoding: br").ExpectHeader("ETag", `W/"v1"`).Header.Get("ETag")
			// The first write removes the stored copy, so that the later ones find none to go by.
			for _, method := range []string{http.MethodPut, http.MethodPatch, http.MethodDelete, http.MethodGet} {
				s.Do(method, path, nil, "If-Match: "+given).ExpectStatus(200)
				s.Do(method, path, nil, `If-Match: W/"v0", `+given).ExpectStatus(200)
				s.Do(method, path, nil, `If-Match: W/"v0"`).ExpectStatus(412)
			}
		}
	})
}
