package demo

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/local"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/loadgen/client"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

const (
	// RoundTrip is the delay between any two regions.
	RoundTrip = 80 * time.Millisecond
	// Shield is the region that fetches from the origin. It is never taken away, so its responder is the one asked.
	Shield = "us"
	// patience is far longer than any step takes.
	patience = time.Minute
)

// regions have networks that are set aside for examples. DNS gives out the first address of each, which no one dials.
var regions = []config.Region{
	{Name: Shield, Location: &config.Location{Latitude: 39, Longitude: -77.5}, Networks: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}},
	{Name: "eu", Location: &config.Location{Latitude: 50.1, Longitude: 8.7}, Networks: []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")}},
	{Name: "ap", Location: &config.Location{Latitude: 35.7, Longitude: 139.7}, Networks: []netip.Prefix{netip.MustParsePrefix("203.0.113.0/24")}},
}

// World is three running regions with one origin.
type World struct {
	*local.World
	origin *runningOrigin
	set    *pageset.Set
}

// Visit is what happened when one region's visitors viewed the pages, after an event.
type Visit struct {
	Event        string `json:"event"`
	VisitorsFrom string `json:"visitors_from"`
	// SentTo is the region that DNS named for them.
	SentTo         string  `json:"sent_to"`
	Requests       int64   `json:"requests"`
	Errors         int64   `json:"errors"`
	FirstError     string  `json:"first_error,omitempty"`
	OriginRequests int64   `json:"origin_requests"`
	PageMSP50      float64 `json:"page_ms_p50"`
	// EventSeconds is how long a purge took to be acknowledged by all regions, or DNS to follow another event.
	EventSeconds float64 `json:"event_seconds,omitempty"`
}

// StartWorld returns once the regions are linked, with empty caches.
func StartWorld(ctx context.Context, set *pageset.Set, edges int, originDelay time.Duration, log *slog.Logger) (_ *World, err error) {
	w := &World{set: set}
	if w.origin, err = startOrigin(ctx, set, originDelay); err != nil {
		return nil, err
	}
	cfg := config.Default()
	cfg.Origin, cfg.Regions, cfg.Shield = []config.Origin{w.origin.address}, regions, Shield
	cfg.TLSListen, cfg.DNSListen, cfg.WarmUp = "127.0.0.1:0", "127.0.0.1:0", 0
	cfg.LocateTimeout, cfg.PeerTimeout, cfg.RegionTimeout, cfg.PurgeTimeout = 5*time.Second, 10*time.Second, 10*time.Second, patience // as in Setup.config
	w.World, err = local.StartWorld(ctx, &cfg, local.WorldSetup{Edges: edges, RoundTrip: RoundTrip, Configure: func(cfg *config.Config) {
		cfg.PublicAddress = netip.AddrPortFrom(networkOf(cfg.Region).Addr().Next(), 443).String()
	}}, log)
	if err != nil {
		return nil, errors.Join(err, w.origin.stop())
	}
	return w, nil
}

func networkOf(region string) netip.Prefix {
	return (&config.World{Regions: regions}).FindRegion(region).Networks[0]
}

// Tour has visitors view the same pages from each region, and again after a purge, a drain and a crash. It leaves all
// regions running.
func (w *World) Tour(ctx context.Context, options client.Options, report func(Visit) error) error {
	drain := func(drained bool) error {
		_, err := w.Region(Shield).Coordinator().DrainRegion(ctx, &api.DrainRequest{Region: "eu", Drained: drained})
		return errors.Join(err, w.awaitDNS(ctx, "eu", !drained))
	}
	for _, step := range []struct {
		event, from string
		happen      func() error
	}{
		{"all caches are empty", "us", nil},
		{"the shield has the pages", "eu", nil},
		{"the shield has the pages", "ap", nil},
		{"their region has the pages", "ap", nil},
		{"ap takes a purge of everything", "eu", func() error { return w.purge(ctx, "ap") }},
		{"eu is drained", "eu", func() error { return drain(true) }},
		{"eu is put back", "eu", func() error { return drain(false) }},
		{"ap crashes", "ap", func() error { return errors.Join(w.KillRegion("ap"), w.awaitDNS(ctx, "ap", false)) }},
	} {
		v := Visit{Event: step.event, VisitorsFrom: step.from}
		if began := time.Now(); step.happen != nil {
			if err := step.happen(); err != nil {
				return fmt.Errorf("%s: %w", step.event, err)
			}
			v.EventSeconds = time.Since(began).Seconds()
		}
		if err := w.visit(ctx, options, &v); err != nil {
			return err
		}
		if err := report(v); err != nil {
			return err
		}
	}
	if _, err := w.StartRegion(ctx, "ap"); err != nil {
		return err
	}
	return w.AwaitLinks(ctx)
}

func (w *World) visit(ctx context.Context, options client.Options, v *Visit) (err error) {
	if v.SentTo, err = w.resolve(ctx, v.VisitorsFrom); err != nil {
		return err
	}
	options.Targets = w.Targets(v.SentTo)
	before := w.origin.Requests()
	seen, err := client.Run(ctx, w.set, options)
	v.Requests, v.Errors, v.FirstError, v.PageMSP50 = seen.Requests, seen.Errors, seen.FirstError, seen.PageMSP50
	v.OriginRequests = w.origin.Requests() - before
	return err
}

func (w *World) purge(ctx context.Context, through string) error {
	reply, err := w.Region(through).Coordinator().Purge(ctx, &api.PurgeRequest{Purges: []*api.Purge{{Kind: api.PurgeKind_PURGE_KIND_ALL}}})
	for _, r := range reply.GetRegions() {
		if r.State != api.RegionPurgeState_REGION_PURGE_STATE_ACKNOWLEDGED {
			return fmt.Errorf("region %s did not acknowledge", r.Region)
		}
	}
	return err
}

// awaitDNS waits until a region's own visitors are sent to it, or until they are not.
func (w *World) awaitDNS(ctx context.Context, region string, named bool) error {
	return wait.Retry(ctx, patience, func() error {
		sentTo, err := w.resolve(ctx, region)
		if err == nil && (sentTo == region) != named {
			err = fmt.Errorf("DNS still names %s", sentTo)
		}
		return err
	})
}

// resolve returns the region that DNS names for a visitor in a region's network.
func (w *World) resolve(ctx context.Context, from string) (string, error) {
	query, subnet := new(dns.Msg).SetQuestion("www.example.com.", dns.TypeA).SetEdns0(dns.MinMsgSize, false), networkOf(from)
	query.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_SUBNET{Family: 1, SourceNetmask: uint8(subnet.Bits()), Address: subnet.Addr().AsSlice()}}
	reply, _, err := (&dns.Client{Net: "tcp", Timeout: patience}).ExchangeContext(ctx, query, w.Region(Shield).Coordinator().DNSAddr())
	if err != nil {
		return "", err
	}
	for _, r := range regions {
		if len(reply.Answer) > 0 && dns.Field(reply.Answer[0], 1) == networkOf(r.Name).Addr().Next().String() {
			return r.Name, nil
		}
	}
	return "", fmt.Errorf("DNS names no region: %s", dns.RcodeToString[reply.Rcode])
}

// Targets returns the addresses of the edges of those regions that run.
func (w *World) Targets(regions ...string) (targets []string) {
	for _, name := range regions {
		if c := w.Region(name); c != nil {
			targets = append(targets, targetsOf(c)...)
		}
	}
	return targets
}

// Close stops the regions and the origin.
func (w *World) Close() error { return errors.Join(w.World.Close(), w.origin.stop()) }
