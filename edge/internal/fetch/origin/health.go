package origin

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/wait"
)

// failuresUntilDown is how many requests in a row must fail once connected. One bad URL is not a bad origin.
const failuresUntilDown = 3

// admits reports whether a request should go to the origin before its fallbacks. Without probes, one request each
// interval, of those that may, finds out whether a failed origin is back.
func (s *server) admits(site *config.Site, mayTry bool) bool {
	if down := s.down.Load(); !down || !mayTry || site.HealthPath != "" {
		return !down
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	if !now.After(s.nextTry) {
		return false
	}
	s.nextTry = now.Add(site.HealthInterval)
	return true
}

// count notes an attempt in the metrics, and returns what the origin did wrong, if anything.
func (p *Pool) count(s *server, resp *http.Response, err error) error {
	result := "answered"
	switch {
	case IsTimeout(err):
		result = "timeout"
	case err != nil:
		result = "failed"
	case unavailable(resp.StatusCode):
		err = fmt.Errorf("answered %d", resp.StatusCode)
	}
	p.client.metrics.requests.WithLabelValues(s.name, result).Inc()
	return err
}

// record draws conclusions from a client's request.
func (p *Pool) record(s *server, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		s.failures = 0
		if p.site.HealthPath == "" {
			p.setHealth(s, nil)
		}
	} else if s.failures++; NeverSent(err) || s.failures >= failuresUntilDown {
		p.setHealth(s, err)
	}
}

// setHealth marks an origin up, or down for a cause. The caller holds s.mu.
func (p *Pool) setHealth(s *server, cause error) {
	down := cause != nil
	if down {
		s.nextTry = time.Now().Add(p.site.HealthInterval)
	} else {
		s.answered.Store(true)
	}
	changed := s.down.Swap(down) != down
	if changed || s.endpoint.name != nil || s.parent != nil { // A name's addresses come and go.
		p.client.showHealth(s)
	}
	if !changed {
		return
	}
	if s.failures = 0; down {
		p.client.log.Warn("origin is down", "origin", s.String(), "error", cause)
	} else {
		p.client.log.Info("origin is up", "origin", s.String())
	}
}

func (c *Client) showHealth(s *server) {
	if gauge := c.metrics.up.WithLabelValues(s.name); s.originIsUp() {
		gauge.Set(1)
	} else {
		gauge.Set(0)
	}
}

// Watch makes these pools the ones whose health is reported, and probes those with a health path until ctx ends.
func (c *Client) Watch(ctx context.Context, pools []*Pool) {
	watched := newPredecessors(pools)
	if earlier := c.watched.Swap(watched); earlier != nil {
		for name := range earlier.byOrigin {
			if watched.byOrigin[name] == nil {
				c.metrics.latencies.DeleteLabelValues(name)
			}
		}
	}
	c.metrics.up.Reset()
	for _, p := range pools {
		for _, s := range p.servers {
			members, _ := s.members(ctx) // This also has a name looked up before the first request.
			c.showHealth(members[0])
			if p.site.HealthPath != "" {
				go p.keepProbing(ctx, s)
			}
		}
	}
}

func (p *Pool) keepProbing(ctx context.Context, s *server) {
	ticker := time.NewTicker(p.site.HealthInterval)
	defer ticker.Stop()
	for {
		members, spare := s.members(ctx)
		if spare {
			members = append(slices.Clip(members), s)
		}
		wait.Each(members, func(_ int, member *server) {
			if err := p.probe(ctx, member); ctx.Err() == nil {
				member.mu.Lock()
				defer member.mu.Unlock()
				p.setHealth(member, err)
			}
		})
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

func (p *Pool) probe(ctx context.Context, s *server) error {
	ctx, cancel := context.WithTimeout(ctx, max(p.site.HealthInterval, p.site.ConnectTimeout))
	defer cancel()
	target, err := url.ParseRequestURI(p.site.HealthPath)
	if err != nil {
		return fmt.Errorf("health_path: %w", err)
	}
	req := &http.Request{Method: http.MethodGet, URL: target, Header: http.Header{"User-Agent": {"covey-health"}}}
	if len(p.site.Hosts) > 0 && !strings.Contains(p.site.Hosts[0], "*") {
		req.Host = p.site.Hosts[0]
	}
	resp, err := p.attempt(s, req.WithContext(ctx), nil, new(bool))
	if err != nil {
		return fmt.Errorf("probe: %w", err)
	}
	defer resp.Body.Close()
	_, _ = io.CopyN(io.Discard, resp.Body, 4<<10) // A short body read to its end keeps the connection.
	// An origin that asks for fewer requests is alive.
	if resp.StatusCode >= http.StatusBadRequest && resp.StatusCode != http.StatusTooManyRequests {
		return fmt.Errorf("probe of %s answered %d", p.site.HealthPath, resp.StatusCode)
	}
	return nil
}
