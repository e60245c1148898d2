package edge_test

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/local"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestBrowsersAreSteeredToAHealthyHome(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.DNSListen, cfg.PublicAddress = "127.0.0.1:0", "192.0.2.1:443"
		cfg.AddSite([]string{scenario.Host}, cfg.Origin...).SteerAltSvc = true
		cfg.AddSite([]string{"unsteered.test"}, cfg.Origin...)
		cfg.Origin = nil
	}})
	for _, address := range []string{"192.0.2.2:443", "192.0.2.3:443"} {
		_, err := s.Cluster.AddEdge(t.Context(), func(cfg *config.Config) { cfg.PublicAddress = address })
		orFail(t, err)
	}
	s.Origin.Reply("*", "page", fresh)
	resolve := func(host string) (addresses []string, rcode int) {
		reply, _, err := (&dns.Client{Net: "tcp", Timeout: 1 << 36}).Exchange(new(dns.Msg).SetQuestion(host+".", dns.TypeA), s.Cluster.Coordinator().DNSAddr())
		orFail(t, err)
		for _, record := range reply.Answer {
			addresses = append(addresses, record.(*dns.A).A.String()+":443")
		}
		return addresses, reply.Rcode
	}
	if all, _ := resolve(scenario.Host); len(all) != 3 {
		t.Errorf("a site without views resolves to %v, want every edge", all)
	}
	if _, rcode := resolve("other.test"); rcode != dns.RcodeRefused {
		t.Errorf("a name that is no site gets %s", dns.RcodeToString[rcode])
	}

	holder := s.Get("/", navigating).Edges()[0]
	edges := s.Cluster.Edges()
	at := slices.IndexFunc(edges, func(e *local.Edge) bool { return e.ID() == holder })
	home, browser := edges[at], s.Via(edges[1+at%2], scenario.HTTP2) // Neither the home nor the edge that has asked already.
	s.Await("DNS names the home alone", func() bool {
		addresses, _ := resolve(scenario.Host)
		return slices.Equal(addresses, []string{home.Config.PublicAddress})
	})
	// One view only: many would make the site too big for one edge.
	browser.Get("/", navigating)
	want := `h3="` + home.Config.PublicAddress + `"; ma=60`
	s.Await("Alt-Svc names the home", func() bool { return browser.Get("/logo.png").Header.Get("Alt-Svc") == want })
	plain := browser.Get("/", navigating, "Host: unsteered.test").ExpectStatus(http.StatusOK).Header.Get("Alt-Svc")
	if !strings.HasPrefix(plain, `h3=":443"`) {
		t.Errorf("a site that has not opted in gets Alt-Svc %q", plain)
	}

	orFail(t, s.Cluster.KillEdge(home))
	s.Await("DNS names only the living", func() bool {
		addresses, _ := resolve(scenario.Host)
		return len(addresses) > 0 && !slices.Contains(addresses, home.Config.PublicAddress)
	})
}
