package admin

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/redact"
	"github.com/covey-cdn/covey/internal/urlpart"
)

// The usual and the greatest number of requests that each edge sends in a second.
const (
	DefaultTailRate = 100
	MaxTailRate     = 1000
)

// TailQuery is the query of GET /api/v1/tail. A request must match each filter that is set, and any member of a list.
type TailQuery struct {
	Sites, Clients, Statuses, Outcomes []string
	Path                               string
	Slow                               time.Duration
	Rate                               int
}

func (q TailQuery) values() url.Values {
	return url.Values{
		"site": q.Sites, "client": q.Clients, "status": q.Statuses, "outcome": q.Outcomes,
		"path": {q.Path}, "slow": {q.Slow.String()}, "rate": {strconv.Itoa(q.Rate)},
	}
}

func readTailQuery(query url.Values) (*api.TailRequest, error) {
	rate, err := strconv.Atoi(cmp.Or(query.Get("rate"), strconv.Itoa(DefaultTailRate)))
	if err != nil || rate < 1 || rate > MaxTailRate {
		return nil, fmt.Errorf("rate must be a number from 1 to %d", MaxTailRate)
	}
	slow, err := time.ParseDuration(cmp.Or(query.Get("slow"), "0"))
	if err != nil || slow < 0 {
		return nil, errors.New("slow must be a time, such as 500ms")
	}
	path := urlpart.Escape(strings.TrimSuffix(query.Get("path"), "*"), "")
	if path != "" && path[0] != '/' {
		return nil, fmt.Errorf("%q is not the start of a path, such as /search", redact.URL(path))
	}
	in := &api.TailRequest{Path: path, SlowerThan: durationpb.New(slow), Rate: uint32(rate)}
	for _, typed := range query["client"] {
		network, err := readNetwork(strings.TrimSpace(typed))
		if err != nil {
			return nil, fmt.Errorf("%q is not an address or a network, such as 192.0.2.0/24", typed)
		}
		in.Clients = append(in.Clients, network.String())
	}
	for _, typed := range query["status"] {
		statuses, err := readStatuses(strings.ToLower(strings.TrimSpace(typed)))
		if err != nil {
			return nil, fmt.Errorf("%q is not a status or a class of them, such as 404 or 5xx", typed)
		}
		in.Statuses = append(in.Statuses, statuses)
	}
	for _, typed := range query["outcome"] {
		in.Outcomes = append(in.Outcomes, redact.Printable(strings.ToLower(strings.TrimSpace(typed))))
	}
	if in.Hosts, err = hostsOf(query["site"]); err == nil {
		in.Sites, err = hostsOf(query["within"])
	}
	return in, err
}

func readNetwork(text string) (netip.Prefix, error) {
	address, err := netip.ParseAddr(text)
	if err != nil {
		return netip.ParsePrefix(text)
	}
	return address.Unmap().Prefix(address.Unmap().BitLen())
}

// readStatuses takes 0 for a request whose response was never begun.
func readStatuses(text string) (*api.StatusRange, error) {
	class, isClass := strings.CutSuffix(text, "xx")
	n, err := strconv.ParseUint(class, 10, 16)
	switch {
	case err == nil && isClass && 1 <= n && n <= 5:
		return &api.StatusRange{First: uint32(n) * 100, Last: uint32(n)*100 + 99}, nil
	case err == nil && !isClass && (n == 0 || 100 <= n && n <= 999):
		return &api.StatusRange{First: uint32(n), Last: uint32(n)}, nil
	}
	return nil, strconv.ErrRange
}
