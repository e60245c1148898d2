package main

import (
	"context"
	"crypto/rand"
	_ "embed" // for the Compose overlay
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/internal/wait"
)

//go:embed private.yml
var privateOverlay []byte

// patience is how long a cluster may take to reach a state.
const patience = 2 * time.Minute

// A cluster is one Compose project.
type cluster struct {
	*study
	project, token string
	compose        []string
	env            []string

	// coordinators and edges are the running containers, oldest first.
	coordinators, edges []*node
	wantedCoordinators  int
	traffic             *traffic
	pastLogs            string // of the containers that have been removed
	cleanups            []func()
}

// newCluster prepares a project with these variables of the Compose file.
func (s *study) newCluster(ctx context.Context, variables ...string) (*cluster, error) {
	c := &cluster{study: s, project: "covey" + strings.ToLower(rand.Text()[:6]), token: rand.Text(), wantedCoordinators: 1}
	overlay := filepath.Join(s.scratch, "private.yml")
	if err := os.WriteFile(overlay, privateOverlay, 0o600); err != nil {
		return nil, err
	}
	if _, err := docker(ctx, "image", "inspect", s.image); err != nil {
		return nil, fmt.Errorf("build the image with `make image`: %w", err)
	}
	c.compose = []string{"docker", "compose"}
	if _, err := docker(ctx, "compose", "version"); err != nil {
		c.compose = []string{"docker-compose"}
	}
	c.compose = append(c.compose, "--project-name", c.project, "--file", s.composeFile, "--file", overlay)
	c.env = slices.Concat(os.Environ(), []string{
		"COVEY_SECRET=" + rand.Text(), "COVEY_ADMIN_TOKEN=" + c.token, "DASHBOARD_PORT=",
		"COMPOSE_HTTP_TIMEOUT=300", // A busy machine can keep Docker from answering for minutes.
		"IMAGE=" + s.image, "PAGE_SET=" + s.pageFile(), fmt.Sprint("RATE=", s.rate),
	}, variables)
	return c, nil
}

// withCluster runs an experiment on warm edges, and removes them afterwards.
func (s *study) withCluster(ctx context.Context, edges int, variables []string, experiment func(*cluster) error) error {
	c, err := s.newCluster(ctx, variables...)
	if err != nil {
		return err
	}
	defer c.remove()
	if err := c.start(ctx, edges); err != nil {
		return err
	}
	return experiment(c)
}

func (c *cluster) run(ctx context.Context, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, c.compose[0], slices.Concat(c.compose[1:], args)...)
	cmd.Env = c.env
	return output(cmd)
}

// start brings the cluster up and views each page about three times, so that
// what follows is not the tail of a cold start.
func (c *cluster) start(ctx context.Context, edges int) error {
	progress(fmt.Sprintf("starting and warming %d edges as project %s", edges, c.project))
	if err := c.scaleTo(ctx, edges); err != nil {
		return err
	}
	_, err := c.run(ctx, "run", "--rm", "-T", "--no-deps", "loadgen", "load", "--pages", "/pages.jsonl",
		"--target", "http://edge:8080", "--wait", "60s", "--theta", "0", "--views", strconv.Itoa(3*len(c.set.Pages)))
	return err
}

// scaleTo returns once the coordinator has exactly this many edges ready.
func (c *cluster) scaleTo(ctx context.Context, edges int) error {
	_, err := c.run(ctx, "up", "--detach", "--no-build", "--no-recreate",
		"--scale", fmt.Sprint("edge=", edges), "--scale", fmt.Sprint("coordinator=", c.wantedCoordinators),
		"coordinator", "edge", "origin")
	if err != nil {
		return err
	}
	return c.settle(ctx)
}

// settle looks the containers up again, and waits for every edge to be ready.
func (c *cluster) settle(ctx context.Context) (err error) {
	if c.coordinators, err = c.nodes(ctx, "coordinator"); err != nil {
		return err
	}
	if c.edges, err = c.nodes(ctx, "edge"); err != nil {
		return err
	}
	return wait.Retry(ctx, patience, func() error {
		_, err := c.statusWith(ctx, len(c.edges))
		return err
	})
}

// statusWith fails unless a coordinator answers, with this many edges ready.
func (c *cluster) statusWith(ctx context.Context, edges int) (admin.Status, error) {
	status, err := c.edges[0].admin.Status(ctx, 0)
	if err != nil {
		return status, err
	}
	ready := 0
	for _, edge := range status.Edges {
		if edge.State == "ready" {
			ready++
		}
	}
	if status.Coordinator == "" || ready != edges {
		return status, fmt.Errorf("%d edges are ready under coordinator %q, want %d", ready, status.Coordinator, edges)
	}
	return status, nil
}

// remove keeps the nodes' logs beside the report.
func (c *cluster) remove() {
	ctx := context.Background()
	for _, cleanup := range slices.Backward(c.cleanups) {
		cleanup()
	}
	if logs, err := c.run(ctx, "logs", "--no-color", "coordinator", "edge"); err == nil {
		_ = os.MkdirAll(filepath.Dir(c.report), 0o777)
		_ = os.WriteFile(strings.TrimSuffix(c.report, ".html")+".log", []byte(c.pastLogs+logs), 0o666) // An aid, not a result.
	}
	if _, err := c.run(ctx, "down", "--volumes", "--timeout", "0"); err != nil {
		progress(err.Error())
	}
}
