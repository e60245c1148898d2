package main

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/quic-go/quic-go/http3"
	"golang.org/x/sync/errgroup"

	"github.com/covey-cdn/covey/internal/lab/visit"
)

// load is one run of the client.
type load struct {
	row
	paths []string
	// duration is zero for a run that asks for each path once.
	duration time.Duration
}

// tally is what a client saw.
type tally struct {
	succeeded, failed int64
	bodyBytes         int64
	latencies         []time.Duration
}

func (t *tally) add(other tally) {
	t.succeeded += other.succeeded
	t.failed += other.failed
	t.bodyBytes += other.bodyBytes
	t.latencies = append(t.latencies, other.latencies...)
}

// browserFields are those of a Chromium that loads an image.
var browserFields = []string{
	"user-agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
	"accept: image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8",
	"accept-encoding: gzip, deflate, br, zstd", "accept-language: en-US,en;q=0.9",
	"referer: https://" + site + "/articles/today", "cookie: session=6f1ed002ab5595859014ebf0951522d9",
	"sec-fetch-site: same-origin", "sec-fetch-mode: no-cors", "sec-fetch-dest: image", "priority: u=1, i",
}

func (l load) fieldFlags() (flags []string) {
	if l.workload == browser {
		for _, field := range browserFields {
			flags = append(flags, "-H", field)
		}
	}
	if l.workload == esiBrowser {
		flags = append(flags, "-H", "accept-encoding: "+acceptedCodings, "-H", "accept: text/html", "-H", "sec-fetch-dest: document")
	}
	return flags
}

// listClients is how many h2load processes share a list of paths. The
// connections of one process all walk its list in step, which would make a
// large set look like a small one.
const listClients = 16

// drive puts the load on the server.
func (s *server) drive(ctx context.Context, l load) (total tally, err error) {
	if l.protocol == h3 {
		return s.driveHTTP3(ctx, l), nil
	}
	if l.protocol == h1 && l.duration > 0 && (l.workload == hot || l.workload == browser || l.assembles()) {
		return s.wrk(ctx, l)
	}
	clients := min(listClients, len(l.paths))
	var mu sync.Mutex
	var group errgroup.Group
	for i := range clients {
		part := l
		part.paths = l.paths[i*len(l.paths)/clients : (i+1)*len(l.paths)/clients]
		if clients > 1 || l.duration == 0 {
			part.connections = 1
		}
		group.Go(func() error {
			t, err := s.h2load(ctx, part, filepath.Join(s.Dir, "client"+strconv.Itoa(i)))
			mu.Lock()
			defer mu.Unlock()
			total.add(t)
			return err
		})
	}
	err = group.Wait()
	return total, err
}

var h2loadSummary = regexp.MustCompile(`(?s)(\d+) succeeded, (\d+) failed.*\((\d+)\) data`)

func (s *server) h2load(ctx context.Context, l load, stem string) (t tally, err error) {
	list := s.url("") + strings.Join(l.paths, "\n") // the first gives the address for all
	if err := os.WriteFile(stem+".urls", []byte(list), 0o600); err != nil {
		return t, err
	}
	os.Remove(stem + ".log")
	args := []string{
		"-i", stem + ".urls", "--log-file", stem + ".log", "-H", ":authority: " + site,
		"-m", strconv.Itoa(l.streams), "--tls13-ciphers", "TLS_AES_128_GCM_SHA256",
	}
	if l.protocol == h1 {
		args = append(args, "--h1")
	}
	if l.duration > 0 {
		args = append(args, "-D", fmt.Sprintf("%dms", l.duration.Milliseconds()))
	} else {
		args = append(args, "-n", strconv.Itoa(len(l.paths)))
	}
	if args = append(args, l.fieldFlags()...); l.workload == held && l.duration > 0 {
		l.connections = heldConnections
		args = append(args, "--rps", "1")
	}
	ctx, cancel := context.WithTimeout(ctx, l.duration+2*time.Minute)
	defer cancel()
	output, err := exec.CommandContext(ctx, "h2load", append(args, "-c", strconv.Itoa(l.connections))...).CombinedOutput()
	m := h2loadSummary.FindSubmatch(output)
	if err != nil || m == nil {
		return t, errors.Join(err, fmt.Errorf("h2load: %s", output))
	}
	for i, n := range []*int64{&t.succeeded, &t.failed, &t.bodyBytes} {
		*n, _ = strconv.ParseInt(string(m[i+1]), 10, 64)
	}
	t.latencies, err = readLatencies(stem + ".log")
	return t, err
}

// readLatencies reads h2load's log, whose last column is in microseconds.
func readLatencies(path string) (latencies []time.Duration, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	lines := bufio.NewScanner(file)
	for lines.Scan() {
		line := lines.Text()
		micros, _ := strconv.Atoi(line[strings.LastIndexByte(line, '\t')+1:])
		latencies = append(latencies, time.Duration(micros)*time.Microsecond)
	}
	return latencies, lines.Err()
}

// driveHTTP3 is a client of our own, since Debian's h2load has no HTTP/3.
func (s *server) driveHTTP3(ctx context.Context, l load) (total tally) {
	tallies, end := make([]tally, l.connections*l.streams), time.Now().Add(l.duration)
	var workers sync.WaitGroup
	for own := range slices.Chunk(tallies, l.streams) {
		client, hangUp := newClient(h3)
		defer hangUp()
		for i := range own {
			workers.Go(func() {
				for t, more := &own[i], true; more; more = time.Now().Before(end) && ctx.Err() == nil {
					began := time.Now()
					if _, n, err := s.get(ctx, client, l.paths[0]); err != nil {
						t.failed++
					} else {
						t.add(tally{succeeded: 1, bodyBytes: n, latencies: []time.Duration{time.Since(began)}})
					}
				}
			})
		}
	}
	workers.Wait()
	for _, t := range tallies {
		total.add(t)
	}
	return total
}

func newClient(p protocol) (_ http.RoundTripper, hangUp func()) {
	ourOwn := &tls.Config{InsecureSkipVerify: true}
	if p == h3 {
		t := &http3.Transport{TLSClientConfig: ourOwn, DisableCompression: true}
		return t, func() { t.Close() }
	}
	t := &http.Transport{TLSClientConfig: ourOwn, ForceAttemptHTTP2: true, DisableCompression: true}
	return t, t.CloseIdleConnections
}

func (s *server) url(path string) string {
	if s.TLS {
		return "https://" + s.Addr + path
	}
	return "http://" + s.Addr + path
}

// get returns the Cache-Status and length of a 200 response.
func (s *server) get(ctx context.Context, client http.RoundTripper, path string) (cacheStatus string, length int64, err error) {
	header, length, err := visit.Request{URL: s.url(path), Host: site}.Do(ctx, client, io.Discard)
	return header.Get("Cache-Status"), length, err
}
