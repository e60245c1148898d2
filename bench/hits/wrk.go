package main

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"time"
)

var (
	wrkSummary = regexp.MustCompile(`(?s)\s99%\s+(\S+).*?(\d+) requests in`)
	wrkFaults  = regexp.MustCompile(`Socket errors.*|Non-2xx.*`)
)

// wrk asks for one object over HTTP/1.1. It is lighter than h2load, which
// cannot keep a server busy there and so would measure its waking up.
func (s *server) wrk(ctx context.Context, l load) (t tally, err error) {
	args := []string{
		"-t", "1", "-c", strconv.Itoa(l.connections), "-d", strconv.Itoa(int(l.duration.Seconds())),
		"--latency", "--timeout", "30", "-H", "Host: " + site,
	}
	output, err := exec.CommandContext(ctx, "wrk", append(append(args, l.fieldFlags()...), s.url(l.paths[0]))...).CombinedOutput()
	m := wrkSummary.FindSubmatch(output)
	if err != nil || m == nil || wrkFaults.Match(output) {
		return t, errors.Join(err, fmt.Errorf("wrk: %s", output))
	}
	p99, err := time.ParseDuration(string(m[1]))
	t.succeeded, _ = strconv.ParseInt(string(m[2]), 10, 64)
	t.bodyBytes, t.latencies = t.succeeded*int64(l.size), []time.Duration{p99}
	return t, err
}
