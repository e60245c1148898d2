package main

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/admin"
)

// A node is a running container.
type node struct {
	container, ip, pid string
	replica            int
	admin              *admin.Client
}

func (n *node) adminAddr() string { return net.JoinHostPort(n.ip, "9080") }

func (n *node) url() string { return "http://" + net.JoinHostPort(n.ip, "8080") }

// nodes lists a service's running containers, of which there must be some.
func (c *cluster) nodes(ctx context.Context, service string) ([]*node, error) {
	ids, err := docker(ctx, "ps", "--quiet", "--filter", "label=com.docker.compose.project="+c.project,
		"--filter", "label=com.docker.compose.service="+service)
	if err != nil || ids == "" {
		return nil, cmp.Or(err, fmt.Errorf("no container of %s is running", service))
	}
	const format = `{{.Id}} {{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}} {{.State.Pid}} ` +
		`{{index .Config.Labels "com.docker.compose.container-number"}}`
	lines, err := docker(ctx, append([]string{"inspect", "--format", format}, strings.Fields(ids)...)...)
	if err != nil {
		return nil, err
	}
	var nodes []*node
	for line := range strings.Lines(lines) {
		n := new(node)
		if _, err := fmt.Sscan(line, &n.container, &n.ip, &n.pid, &n.replica); err != nil {
			return nil, fmt.Errorf("a container of %s has no address; did it exit? %w", service, err)
		}
		if n.admin, err = admin.NewClient(n.adminAddr(), config.Secret(c.token)); err != nil {
			return nil, err
		}
		nodes = append(nodes, n)
	}
	slices.SortFunc(nodes, func(a, b *node) int { return a.replica - b.replica })
	return nodes, nil
}

// do runs a Docker command such as kill, start or restart on the container.
func (n *node) do(ctx context.Context, command string) error {
	_, err := docker(ctx, command, n.container)
	return err
}

// filter runs iptables inside the container's own network namespace.
func (n *node) filter(ctx context.Context, args ...string) error {
	_, err := output(exec.CommandContext(ctx, "nsenter", append([]string{"--net", "--target", n.pid, "iptables"}, args...)...))
	return err
}

// cutOff silently drops every packet between some nodes and the others.
// Clients and the origin still reach them all.
func cutOff(ctx context.Context, some, others []*node) error {
	for _, n := range some {
		for _, other := range others {
			err := cmp.Or(n.filter(ctx, "-A", "INPUT", "-s", other.ip, "-j", "DROP"),
				other.filter(ctx, "-A", "INPUT", "-s", n.ip, "-j", "DROP"))
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *cluster) heal(ctx context.Context) error {
	for _, n := range slices.Concat(c.coordinators, c.edges) {
		if err := n.filter(ctx, "-F", "INPUT"); err != nil {
			return err
		}
	}
	return nil
}

// metrics returns a node's series, by name with any labels.
func (c *cluster) metrics(ctx context.Context, n *node) (map[string]float64, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+n.adminAddr()+"/metrics", nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+c.token)
	response, err := direct.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s: %s", request.URL, response.Status)
	}
	series := map[string]float64{}
	lines := bufio.NewScanner(response.Body)
	for lines.Scan() {
		name, text, _ := strings.Cut(lines.Text(), " ")
		if value, err := strconv.ParseFloat(text, 64); err == nil {
			series[name] = value
		}
	}
	return series, lines.Err()
}

func (c *cluster) metricsOf(ctx context.Context, nodes []*node) (series []map[string]float64, err error) {
	series = make([]map[string]float64, len(nodes))
	for i, n := range nodes {
		if series[i], err = c.metrics(ctx, n); err != nil {
			return nil, err
		}
	}
	return series, nil
}
