package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/covey-cdn/covey/bench/internal/launch"
	"github.com/covey-cdn/covey/internal/testkit/chromium"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/loadgen/origin"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

// stage is one server in front of a page set's origin.
type stage struct {
	setup
	set         *pageset.Set
	origin      *origin.Origin
	originURL   string
	certificate *chromium.Certificate
	addr        string
	group       launch.Group
}

// commands write what a server needs, and return how to start it.
var commands = map[string]func(*stage) ([]string, error){"covey": (*stage).coveyServe, "trafficserver": (*stage).trafficServer}

func (s *stage) coveyServe() ([]string, error) {
	return append([]string{
		string(s.covey), "serve", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--log-level", "warn", "--drain-timeout", "1s",
		"--tls-listen", s.addr, "--tls-cert", s.certificate.CertFile, "--tls-key", s.certificate.KeyFile,
	}, s.edgeFlags(s.originURL)...), nil
}

func pages(ctx context.Context, base setup, file string, views int, servers []string) (err error) {
	s := &stage{setup: base}
	if file == "" {
		s.set, err = pageset.Generate(pageset.Recipe{Categories: 4, Sites: (views + 3) / 4, Seed: 1})
	} else {
		s.set, err = pageset.Load(file, os.Stdin)
	}
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(servers, func(name string) bool { return commands[name] == nil }); i >= 0 {
		return fmt.Errorf("unknown server %q (choose from covey, trafficserver)", servers[i])
	}
	if s.certificate, err = chromium.NewCertificate(s.dir, site); err != nil {
		return err
	}
	s.origin = origin.New(s.set, origin.Options{})
	server := httptest.NewServer(s.origin)
	defer server.Close()
	s.originURL = server.URL
	chosen := s.set.Pages[:min(views, len(s.set.Pages))]
	for _, name := range servers {
		if err := s.measure(ctx, name, chosen); errors.Is(err, exec.ErrNotFound) {
			fmt.Println(name, "is not installed")
		} else if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// measure fills a server's disk with several visitors at once, restarts it, and views each page again.
func (s *stage) measure(ctx context.Context, name string, pages []pageset.Page) (err error) {
	const visitors, lastWrites = 4, 10 * time.Second
	if s.addr, err = launch.FreeAddr(); err != nil {
		return err
	}
	if err := os.Mkdir(s.data(), 0o700); err != nil {
		return err
	}
	defer os.RemoveAll(s.data())
	command, err := commands[name](s)
	if err != nil {
		return err
	}
	s.group = launch.Group{}
	defer s.group.Stop()
	if err := s.start(ctx, command); err != nil {
		return err
	}
	filling, fillCtx := errgroup.WithContext(ctx)
	filling.SetLimit(visitors)
	for _, page := range pages {
		filling.Go(func() error {
			_, _, err := s.view(fillCtx, page)
			return err
		})
	}
	if err := errors.Join(filling.Wait(), wait.For(ctx, lastWrites)); err != nil {
		return err
	}
	if err := s.group.Shutdown(ctx); err != nil {
		return err
	}
	if err := s.start(ctx, command); err != nil {
		return err
	}
	return s.viewCold(ctx, name, pages)
}

func (s *stage) start(ctx context.Context, command []string) error {
	const settle = 2 * time.Second
	if _, err := s.group.Start(command...); err != nil {
		return err
	}
	err := s.group.Await(ctx, func(ctx context.Context) error {
		conn, err := s.connect(ctx)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	return errors.Join(err, wait.For(ctx, settle))
}

// viewCold empties the kernel's cache before every view, as if the disk were far larger than memory. The order is
// not that of the filling, so that reading ahead gains nothing from it.
func (s *stage) viewCold(ctx context.Context, name string, pages []pageset.Page) error {
	family := s.group.Family()
	readBefore, missesBefore := family.IO().FromDevice, s.origin.Requests()
	var pageTimes, objectTimes []time.Duration
	var reads int64
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(len(pages)) {
		if err := uncache(s.data()); err != nil {
			return err
		}
		before, err1 := deviceReads(s.data())
		took, each, err2 := s.view(ctx, pages[i])
		after, err3 := deviceReads(s.data())
		if err := errors.Join(err1, err2, err3); err != nil {
			return err
		}
		pageTimes, objectTimes, reads = append(pageTimes, took), append(objectTimes, each...), reads+after-before
	}
	n, requests := float64(len(pages)), float64(len(objectTimes))
	fmt.Printf("%s: %d pages of %.0f objects, %.2f%% hits\n", name, len(pages), requests/n, 100-100*float64(s.origin.Requests()-missesBefore)/requests)
	fmt.Printf("  for each page: %.1f reads of the device, by any process, and %.0f KiB, by the server\n",
		float64(reads)/n, float64(family.IO().FromDevice-readBefore)/1024/n)
	fmt.Printf("  a page: %s\n  an object: %s\n", percentiles(pageTimes), percentiles(objectTimes))
	return nil
}

func percentiles(times []time.Duration) string {
	slices.Sort(times)
	ms := func(percent int) float64 { return 1e3 * times[(len(times)*percent+99)/100-1].Seconds() }
	return fmt.Sprintf("p50 %.1f ms, p99 %.1f ms", ms(50), ms(99))
}

// connect opens HTTP/2 to the server. Every request goes over it, whatever host its URL names.
func (s *stage) connect(ctx context.Context) (*http.ClientConn, error) {
	transport := &http.Transport{
		ForceAttemptHTTP2: true, DisableCompression: true, DialContext: new(net.Dialer).DialContext,
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true, ServerName: site},
	}
	return transport.NewClientConn(ctx, "https", s.addr)
}

// view loads a page's document and then the rest at once, as a new visitor. The times leave out the handshake.
func (s *stage) view(ctx context.Context, page pageset.Page) (took time.Duration, each []time.Duration, err error) {
	const streams = 64
	conn, err := s.connect(ctx)
	if err != nil {
		return 0, nil, err
	}
	defer conn.Close()
	each = make([]time.Duration, len(page.Objects))
	get := func(i int) error {
		began := time.Now()
		defer func() { each[i] = time.Since(began) }()
		return browse(ctx, conn, s.set.Objects[page.Objects[i]], page.URL, i == 0)
	}
	began := time.Now()
	if err := get(0); err != nil {
		return 0, nil, err
	}
	var rest errgroup.Group
	rest.SetLimit(streams)
	for i := 1; i < len(page.Objects); i++ {
		rest.Go(func() error { return get(i) })
	}
	err = rest.Wait()
	return time.Since(began), each, err
}

// browse asks for an object with the fields by which a browser tells what it is for.
func browse(ctx context.Context, conn *http.ClientConn, object pageset.Object, pageURL string, isDocument bool) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, object.URL, nil)
	page, pageErr := url.Parse(pageURL)
	if err := errors.Join(err, pageErr); err != nil {
		return err
	}
	req.URL.Scheme, page.Scheme = "https", "https"
	dest, mode := "document", "navigate"
	if !isDocument {
		if dest, mode = object.Type, "no-cors"; !slices.Contains([]string{"script", "style", "image", "font"}, dest) {
			dest = "empty"
		}
		if req.URL.Host != page.Host {
			page = &url.URL{Scheme: page.Scheme, Host: page.Host, Path: "/"}
		}
		req.Header.Set("Referer", page.String())
	}
	req.Header.Set("Sec-Fetch-Dest", dest)
	req.Header.Set("Sec-Fetch-Mode", mode)
	resp, err := conn.RoundTrip(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if n, err := io.Copy(io.Discard, resp.Body); err != nil || resp.StatusCode != http.StatusOK || n != object.Size {
		return errors.Join(fmt.Errorf("%q: status %d, with %d of %d bytes", object.URL, resp.StatusCode, n, object.Size), err)
	}
	return nil
}
