package origin

import (
	"cmp"
	"io"
	"net/http"
	"slices"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/internal/config"
)

// order returns the servers in the order to try them: as the site's balance has it, but the healthy first. The
// others stay as a last resort.
func (p *Pool) order(req *http.Request, background bool) []*server {
	if len(p.servers) == 1 && p.servers[0].endpoint.name == nil {
		return p.servers
	}
	var all, spares []*server
	for _, s := range p.servers {
		members, spare := s.members(req.Context())
		if all = append(all, members...); spare {
			spares = append(spares, s)
		}
	}
	switch client := signer(req); {
	case p.site.Balance == config.BalanceLeastRequests && client != "": // The steps of a sign-in must meet one server.
		rank(all, func(s *server) uint64 { return xxhash.Sum64String(s.String() + client) })
	case p.site.Balance == config.BalanceLeastRequests:
		rank(all, func(s *server) uint64 { return uint64(s.active.Load())<<40 | s.turn.Load() })
	case p.site.Balance == config.BalanceHash:
		url := req.Host + req.URL.RequestURI()
		rank(all, func(s *server) uint64 { return xxhash.Sum64String(s.String() + " " + url) })
	}
	var healthy, others []*server
	for _, s := range append(all, spares...) {
		// A failed origin's one trial must not be spent on a request that goes elsewhere.
		if s.admits(p.site, !background && len(healthy) == 0) {
			healthy = append(healthy, s)
		} else {
			others = append(others, s)
		}
	}
	return append(healthy, others...)
}

// rank sorts servers by a score, lowest first, which it asks for once since it may change meanwhile.
func rank(servers []*server, score func(*server) uint64) {
	type scored struct {
		*server
		score uint64
	}
	ranked := make([]scored, len(servers))
	for i, s := range servers {
		ranked[i] = scored{s, score(s)}
	}
	slices.SortStableFunc(ranked, func(a, b scored) int { return cmp.Compare(a.score, b.score) })
	for i := range ranked {
		servers[i] = ranked[i].server
	}
}

// countedAttempt is timedAttempt, with the request counted against the server until its response has been read.
func (p *Pool) countedAttempt(s *server, req *http.Request, body *requestBody, sent *bool) (*http.Response, error) {
	if p.site.Balance != config.BalanceLeastRequests {
		return p.timedAttempt(s, req, body, sent)
	}
	s.active.Add(1)
	s.turn.Store(p.client.turns.Add(1) % (1 << 40))
	done := sync.OnceFunc(func() { s.active.Add(-1) })
	resp, err := p.timedAttempt(s, req, body, sent)
	if err != nil || resp.Body == http.NoBody {
		done()
	} else if tunnel, duplex := resp.Body.(io.ReadWriteCloser); duplex {
		resp.Body = struct {
			countedBody
			io.Writer
		}{countedBody{tunnel, done}, tunnel}
	} else {
		resp.Body = countedBody{resp.Body, done}
	}
	return resp, err
}

type countedBody struct {
	io.ReadCloser
	done func()
}

func (b countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil {
		b.done()
	}
	return n, err
}

func (b countedBody) Close() error {
	b.done()
	return b.ReadCloser.Close()
}
