package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/covey-cdn/covey/bench/internal/launch"
	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/internal/run/delay"
	"github.com/covey-cdn/covey/internal/testkit/chromium"
)

const (
	// Two sites have one origin, and only the first has a shield.
	shielded, unshielded = "shielded.regions.test", "unshielded.regions.test"
	edgesPerRegion       = 2
)

// The shield comes first.
var regionNames = []string{"us", "eu", "ap"}

// A world is the running regions, and their origin.
type world struct {
	settings
	launch.Group
	dir         string
	certificate *chromium.Certificate
	// origin has the paths that the experiments add to site.
	origin *httptest.Server
	site   http.ServeMux
	// edges are in the order of their regions.
	edges   []edge
	proxies []*delay.Proxy
	client  http.Client
}

type edge struct {
	http, https, adminAddr string
	admin                  *admin.Client
}

func (w *world) edgesOf(region string) []edge {
	return w.edges[slices.Index(regionNames, region)*edgesPerRegion:][:edgesPerRegion]
}

// delayed returns an address that leads to any of the targets, with a round trip added.
func (w *world) delayed(roundTrip time.Duration, targets ...string) (string, error) {
	p, err := delay.Start(func() []string { return slices.Clone(targets) }, roundTrip)
	if err != nil {
		return "", err
	}
	w.proxies = append(w.proxies, p)
	return p.Addr(), nil
}

func (w *world) start(ctx context.Context) (err error) {
	w.origin = httptest.NewServer(&w.site)
	w.client.Transport = &http.Transport{MaxIdleConnsPerHost: 256, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}
	if w.certificate, err = chromium.NewCertificate(w.dir, shielded); err != nil {
		return err
	}
	text := fmt.Sprintf("sites:\n  - {hosts: [%s], origins: [%[3]s], shield: us}\n  - {hosts: [%[2]s], origins: [%[3]s]}\nregions:\n", shielded, unshielded, w.origin.URL)
	subnets := make([]launch.Subnet, len(regionNames))
	for i, name := range regionNames {
		subnets[i] = launch.NewSubnet()
		addr, err := w.delayed(w.roundTrip, subnets[i].Addr(0, launch.RegionPort), subnets[i].Addr(1, launch.RegionPort))
		if err != nil {
			return err
		}
		text += fmt.Sprintf("  - {name: %s, addresses: [%q]}\n", name, addr)
	}
	file := filepath.Join(w.dir, "covey.yaml")
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		return err
	}
	for i, name := range regionNames {
		if err := w.startRegion(ctx, name, subnets[i], file); err != nil {
			return fmt.Errorf("region %s: %w", name, err)
		}
	}
	return w.awaitRegions(ctx)
}

func (w *world) startRegion(ctx context.Context, name string, subnet launch.Subnet, file string) error {
	flags := func(node string) []string {
		return []string{"--config", file, "--region", name, "--data-dir", filepath.Join(w.dir, name, node)}
	}
	c := launch.Cluster{Covey: w.covey, Subnet: subnet, Coordinator: flags("coordinator")}
	for i := range edgesPerRegion {
		e := edge{http: subnet.Addr(i, launch.HTTPPort), https: subnet.Addr(i, launch.TLSPort), adminAddr: c.Admin(i)}
		var err error
		if e.admin, err = admin.NewClient(e.adminAddr, ""); err != nil {
			return err
		}
		w.edges = append(w.edges, e)
		c.Edges = append(c.Edges, append(flags(fmt.Sprint(i)),
			"--region-listen", subnet.Addr(i, launch.RegionPort), "--memory", "128MiB", "--disk", "256MiB", "--listen", e.http,
			"--tls-listen", e.https, "--tls-cert", w.certificate.CertFile, "--tls-key", w.certificate.KeyFile, "--http3=false"))
	}
	return w.Cluster(ctx, c)
}

// awaitRegions waits until a purge from each edge reaches all, and each edge can fetch through the shield.
func (w *world) awaitRegions(ctx context.Context) error {
	for i, e := range w.edges {
		if err := w.Await(ctx, func(ctx context.Context) error {
			if err := e.purge(ctx, admin.Purge{Tags: []string{"ready"}}); err != nil || i < edgesPerRegion {
				return err
			}
			r, err := w.get(ctx, "http://"+e.http, shielded, fmt.Sprint("/ready/", time.Now().UnixNano()), nil)
			if err == nil && !strings.HasSuffix(r.cacheStatus, "shield=pass") {
				err = fmt.Errorf("the shield is not in use: %s", r.cacheStatus)
			}
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}

func (w *world) stop() {
	w.Stop()
	for _, p := range w.proxies {
		p.Close()
	}
	if w.origin != nil {
		w.origin.Close()
	}
}

// purge fails unless every edge of every region has acknowledged.
func (e edge) purge(ctx context.Context, p admin.Purge) error {
	result, err := e.admin.Purge(ctx, p)
	if err != nil {
		return err
	}
	acknowledged := 0
	for _, region := range result.Regions {
		acknowledged += len(region.Acknowledged)
	}
	if acknowledged != len(regionNames)*edgesPerRegion {
		return fmt.Errorf("%d edges have acknowledged a purge: %+v", acknowledged, result.Regions)
	}
	return nil
}

type response struct {
	status            int
	body, cacheStatus string
}

func (w *world) get(ctx context.Context, server, host, path string, header http.Header) (response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, server+path, nil)
	if err != nil {
		return response{}, err
	}
	if req.Host = host; header != nil {
		req.Header = header
	}
	resp, err := w.client.Do(req)
	if err != nil {
		return response{}, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return response{resp.StatusCode, string(body), resp.Header.Get("Cache-Status")}, err
}

// getOK fails on any other status.
func (w *world) getOK(ctx context.Context, server, host, path string, header http.Header) (response, error) {
	r, err := w.get(ctx, server, host, path, header)
	if err == nil && r.status != http.StatusOK {
		err = fmt.Errorf("%s%s: status %d, %s", host, path, r.status, r.cacheStatus)
	}
	return r, err
}

// metric sums over the edges the series whose lines begin with a prefix.
func (w *world) metric(ctx context.Context, prefix string) (sum float64, _ error) {
	for _, e := range w.edges {
		r, err := w.getOK(ctx, "http://"+e.adminAddr, e.adminAddr, "/metrics", nil)
		if err != nil {
			return 0, err
		}
		for line := range strings.Lines(r.body) {
			var value float64
			if strings.HasPrefix(line, prefix) {
				if _, err := fmt.Sscan(line[strings.LastIndexByte(line, ' '):], &value); err != nil {
					return 0, err
				}
			}
			sum += value
		}
	}
	return sum, nil
}
