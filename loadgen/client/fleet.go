package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

const followInterval = time.Second

// target is an entry of Options.Targets. Its scheme may be empty.
type target struct{ scheme, host, port string }

func (t target) authority() string { return net.JoinHostPort(t.host, t.port) }

func parseTargets(texts []string, protocol Protocol) ([]target, error) {
	defaultPorts := map[string]string{"http": "80", "https": "443", "": ""}
	targets := make([]target, len(texts))
	for i, text := range texts {
		address := strings.TrimSpace(text)
		if !strings.Contains(address, "://") {
			address = "//" + address
		}
		u, err := url.Parse(address)
		if err != nil {
			u = new(url.URL)
		}
		defaultPort, knownScheme := defaultPorts[u.Scheme]
		t := target{u.Scheme, cmp.Or(u.Hostname(), "127.0.0.1"), cmp.Or(u.Port(), defaultPort)}
		if _, err := strconv.ParseUint(t.port, 10, 16); err != nil || !knownScheme || strings.Trim(u.RequestURI(), "/") != "" {
			return nil, fmt.Errorf("target %q: want host:port, http://host:port or https://host:port", text)
		}
		if protocol == HTTP3 && t.scheme == "http" {
			return nil, fmt.Errorf("target %q: HTTP/3 needs an edge's TLS address", text)
		}
		targets[i] = t
	}
	return targets, nil
}

// fleet is the changing set of edges behind the targets.
type fleet struct {
	options Options
	targets []target
	lookUp  func(ctx context.Context, network, host string) ([]netip.Addr, error)

	mu sync.Mutex
	// endpoints holds every address that was ever up, and so is never empty
	// during a run. One that is no longer listed is marked down.
	endpoints []*endpoint
}

// openFleet returns once every target has an address that is up.
func openFleet(ctx context.Context, options Options) (*fleet, error) {
	targets, err := parseTargets(options.Targets, options.Protocol)
	if err != nil {
		return nil, err
	}
	f := &fleet{options: options, targets: targets, lookUp: net.DefaultResolver.LookupNetIP}
	for deadline := time.Now().Add(options.Wait); ; {
		err := f.refresh(ctx)
		if err == nil {
			return f, nil
		}
		if time.Now().After(deadline) || !sleep(ctx, followInterval/5) {
			f.close()
			return nil, err
		}
	}
}

// follow keeps up with edges that come, go and recover.
func (f *fleet) follow(ctx context.Context) {
	for sleep(ctx, followInterval) {
		_ = f.refresh(ctx) // What stays down shows in the result.
	}
}

// refresh returns the error of the first target that has no address up.
func (f *fleet) refresh(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	errs := make([]error, len(f.targets))
	var checks sync.WaitGroup
	for i, t := range f.targets {
		checks.Go(func() {
			if err := f.refreshTarget(ctx, t); err != nil {
				errs[i] = fmt.Errorf("target %s: %w", t.authority(), err)
			}
		})
	}
	checks.Wait()
	return cmp.Or(errs...)
}

func (f *fleet) refreshTarget(ctx context.Context, t target) error {
	ips, err := f.lookUp(ctx, "ip", t.host)
	if err != nil {
		return err
	}
	addrs := make([]string, len(ips))
	errs := make([]error, len(ips))
	var checks sync.WaitGroup
	for i, ip := range ips {
		addrs[i] = net.JoinHostPort(ip.Unmap().String(), t.port)
		checks.Go(func() { errs[i] = f.check(ctx, t, addrs[i]) })
	}
	checks.Wait()
	for _, e := range f.all() {
		if e.target == t && !slices.Contains(addrs, e.addr) {
			e.down.Store(true)
		}
	}
	if slices.Contains(errs, nil) {
		return nil
	}
	return cmp.Or(cmp.Or(errs...), errors.New("no address"))
}

// check brings an address into use if it is up.
func (f *fleet) check(ctx context.Context, t target, addr string) error {
	all := f.all()
	known := slices.IndexFunc(all, func(e *endpoint) bool { return e.addr == addr })
	if known >= 0 && !all[known].down.Load() {
		if f.options.Mode == Direct {
			return all[known].identify(ctx) // Another edge may have taken the address.
		}
		return nil
	}
	e, err := connect(ctx, t, addr, f.options)
	if err != nil {
		return err
	}
	if f.options.Mode == Direct {
		if err := e.identify(ctx); err != nil {
			e.close()
			return err
		}
	}
	f.put(e)
	return nil
}

// put adds an endpoint in place of any with its address. Sorting makes a run
// independent of the order in which lookups and probes end.
func (f *fleet) put(e *endpoint) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.endpoints = slices.Clone(f.endpoints)
	at, found := slices.BinarySearchFunc(f.endpoints, e, func(a, b *endpoint) int { return strings.Compare(a.addr, b.addr) })
	if found {
		f.endpoints[at].close()
		f.endpoints[at] = e
	} else {
		f.endpoints = slices.Insert(f.endpoints, at, e)
	}
}

// all returns a list that nobody will change.
func (f *fleet) all() []*endpoint {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.endpoints
}

func (f *fleet) up() []*endpoint {
	return slices.DeleteFunc(slices.Clone(f.all()), func(e *endpoint) bool { return e.down.Load() })
}

// pick returns the nth edge, counting round and round those that are up, if any is.
func (f *fleet) pick(n int) *endpoint {
	candidates := f.up()
	if len(candidates) == 0 {
		candidates = f.all()
	}
	return candidates[n%len(candidates)]
}

func (f *fleet) byID() map[string]*endpoint {
	edges := map[string]*endpoint{}
	for _, e := range f.up() {
		edges[e.id()] = e
	}
	return edges
}

// edgeIDs returns the edges that have identified themselves.
func (f *fleet) edgeIDs() []string {
	var ids []string
	for _, e := range f.up() {
		if e.id() != e.addr {
			ids = append(ids, e.id())
		}
	}
	return ids
}

func (f *fleet) close() {
	for _, e := range f.all() {
		e.close()
	}
}
