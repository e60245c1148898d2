//go:build docker

package packaging_test

import (
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// private keeps everything on the network, and has no stopped container's name looked up outside it. Older
// releases of Compose replace a network whole.
const private = `version: "3.8"
services:
  us: {dns: 127.0.0.1}
  eu: {dns: 127.0.0.1}
  loadgen: {dns: 127.0.0.1}
networks:
  default: {internal: true, ipam: {config: [{subnet: "${NETWORK}.0/24"}]}}
`

func TestComposeRunsTwoRegions(t *testing.T) {
	const image, inEurope = "covey-regions-test", "198.51.100.0/24"
	dir, project, env := t.TempDir(), "covey"+strings.ToLower(rand.Text()[:6]), os.Environ()
	try := func(args ...string) (string, error) {
		cmd := exec.Command(args[0], args[1:]...)
		cmd.Env = env
		out, err := cmd.CombinedOutput()
		return strings.TrimSpace(string(out)), err
	}
	run := func(args ...string) string {
		t.Helper()
		out, err := try(args...)
		if err != nil {
			t.Fatalf("%s: %v\n%s", args, err, out)
		}
		return out
	}
	await := func(what string, happened func() bool) {
		t.Helper()
		for deadline := time.Now().Add(2 * time.Minute); !happened(); time.Sleep(100 * time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("gave up waiting until %s", what)
			}
		}
	}
	save := func(name, text string) string {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
		return path
	}
	run("./image.sh", image)
	pages, err := exec.Command("docker", "run", "--rm", "--network=none", image, "pages", "generate", "--categories=2", "--sites=2", "--max-size=8KiB").Output()
	if err != nil {
		t.Fatal(err)
	}
	// Docker knows a subnet that is free.
	run("docker", "network", "create", "--internal", project)
	subnet := run("docker", "network", "inspect", "--format", "{{(index .IPAM.Config 0).Subnet}}", project)
	run("docker", "network", "rm", project)
	network := subnet[:strings.LastIndex(subnet, ".")]
	env = append(env, "IMAGE="+image, "NETWORK="+network, "PAGE_SET="+save("pages.jsonl", string(pages)),
		"COVEY_SECRET="+rand.Text(), "COVEY_ADMIN_TOKEN="+rand.Text(), "DASHBOARD_PORT=", "DNS_PORT=", "COMPOSE_HTTP_TIMEOUT=300")
	command := []string{"docker", "compose"}
	if _, err := try("docker", "compose", "version"); err != nil {
		command = []string{"docker-compose"}
	}
	command = append(command, "--project-name", project, "--file", "../docker-compose.regions.yml", "--file", save("private.yml", private))
	compose := func(args ...string) string { t.Helper(); return run(slices.Concat(command, args)...) }
	defer func() {
		if t.Failed() {
			t.Log(compose("logs", "--no-color"))
		}
		compose("down", "--volumes", "--timeout", "0")
	}()
	compose("up", "--detach")
	us, eu := compose("ps", "--quiet", "us"), compose("ps", "--quiet", "eu")
	await("a purge reaches both regions", func() bool {
		out, err := try("docker", "exec", eu, "covey", "purge", "--all", "--json")
		return err == nil && strings.Count(strings.ReplaceAll(out, " ", ""), `"state":"acknowledged"`) == 2
	})
	await("the load generator reports a clean interval", func() bool { return strings.Contains(compose("logs", "loadgen"), `"errors":0`) })
	awaitAddress := func(last string) {
		t.Helper()
		await("DNS names "+last, func() bool {
			return scenario.Resolve(t, network+".101:8053", "www.example.com", dns.TypeA, inEurope).Addresses == network+last
		})
	}
	awaitAddress(".102")
	run("docker", "exec", us, "covey", "drain", "eu")
	awaitAddress(".101")
	run("docker", "restart", eu)
	await("the region is still drained", func() bool {
		out, _ := try("docker", "exec", us, "covey", "status")
		return strings.Contains(out, "drained")
	})
	run("docker", "exec", us, "covey", "drain", "eu", "--undo")
	awaitAddress(".102")
}
