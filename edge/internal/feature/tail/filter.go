package tail

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/internal/redact"
)

// filter is a watcher's choice of requests.
type filter struct {
	sites, hosts []string
	path         string
	clients      []netip.Prefix
	statuses     []*api.StatusRange
	outcomes     []request.Outcome
	slowerThan   time.Duration
}

func newFilter(in *api.TailRequest) (*filter, error) {
	f := &filter{sites: in.Sites, hosts: in.Hosts, path: redact.URL(in.Path), statuses: in.Statuses, slowerThan: in.SlowerThan.AsDuration()}
	for _, client := range in.Clients {
		network, err := netip.ParsePrefix(client)
		if err != nil {
			return nil, err
		}
		f.clients = append(f.clients, network)
	}
	var names []string
	for o := range request.Outcomes {
		names = append(names, o.String())
	}
	for _, name := range in.Outcomes {
		o := slices.Index(names, name)
		if o < 0 {
			return nil, fmt.Errorf("%q is no outcome; choose from %s", name, strings.Join(names, ", "))
		}
		f.outcomes = append(f.outcomes, request.Outcome(o))
	}
	return f, nil
}

func (f *filter) matches(q *request.Request, r *request.Result, took time.Duration) bool {
	return took >= f.slowerThan && q.Site.Among(f.sites) && q.Site.Chosen(q.Host, f.hosts) &&
		anyOrNone(f.statuses, func(s *api.StatusRange) bool { return int(s.First) <= r.Status && r.Status <= int(s.Last) }) &&
		anyOrNone(f.outcomes, func(o request.Outcome) bool {
			return o == r.Outcome || o == r.Final() || r.Outcome == request.Peer && o == r.HolderPart().Outcome
		}) &&
		f.takesClient(q.Client) && f.takesPath(q.Target)
}

// takesPath goes by the target as it is shown, or it could be used to guess a secret letter by letter.
func (f *filter) takesPath(target string) bool {
	if f.path == "" {
		return true
	}
	if !strings.Contains(f.path, "?") {
		target, _, _ = strings.Cut(target, "?")
	}
	var room [512]byte
	shown := redact.AppendURL(room[:0], target)
	return len(shown) >= len(f.path) && string(shown[:len(f.path)]) == f.path
}

func (f *filter) takesClient(client string) bool {
	if len(f.clients) == 0 || client == "" {
		return len(f.clients) == 0
	}
	address, _ := netip.ParseAddr(client) // No network contains an invalid one.
	return anyOrNone(f.clients, func(network netip.Prefix) bool { return network.Contains(address.Unmap().WithZone("")) })
}

func anyOrNone[T any](choices []T, matches func(T) bool) bool {
	return len(choices) == 0 || slices.ContainsFunc(choices, matches)
}
