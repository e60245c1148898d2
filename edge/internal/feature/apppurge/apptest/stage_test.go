//go:build apps

// Package apptest runs Debian's WordPress, MediaWiki and Symfony behind a cluster.
package apptest

import (
	"bytes"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// TestMain starts over in namespaces of its own. There the applications reach nothing but loopback, their folders
// can be mounted over, and no process outlives the tests.
func TestMain(m *testing.M) {
	const inside = "COVEY_APPTEST_ISOLATED"
	if os.Getenv(inside) != "" {
		os.Exit(m.Run())
	}
	args := []string{"--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"}
	if os.Getuid() != 0 {
		args = append(args, "--map-root-user")
	}
	args = append(args, "sh", "-c", `ip link set lo up && exec "$@"`, "sh")
	cmd := exec.Command("unshare", append(args, os.Args...)...)
	cmd.Env = append(os.Environ(), inside+"=1", "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	if err := cmd.Run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// stage is one application behind three edges.
type stage struct {
	*scenario.Scenario
	t                 *testing.T
	dir, host, origin string

	asked, hits int // by anonymous visitors
}

// newStage starts the edges, with settings for the site besides its host and origin.
func newStage(t *testing.T, host, settings string) *stage {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	listener.Close()
	s := &stage{t: t, dir: t.TempDir(), host: host, origin: listener.Addr().String()}
	source := config.Source{File: s.write("covey.yaml", "sites:\n  - {hosts: $HOST, origins: '$ORIGIN', "+settings+"}\n")}
	loaded, err := source.Load()
	if err != nil {
		t.Fatal(err)
	}
	s.Scenario = scenario.Start(t, scenario.Setup{Edges: 3, Configure: func(cfg *config.Config) { cfg.Origin, cfg.Sites = nil, loaded.Sites }})
	return s
}

// write makes a file in the stage's folder. In its text, $DIR, $HOST, $ORIGIN and $EDGE are replaced.
func (s *stage) write(name, text string) string {
	s.t.Helper()
	values := []string{"$DIR", s.dir, "$HOST", s.host, "$ORIGIN", s.origin}
	if s.Scenario != nil {
		values = append(values, "$EDGE", s.Edge(1).Addrs().HTTP)
	}
	path := filepath.Join(s.dir, name)
	_ = os.MkdirAll(filepath.Dir(path), 0o755)
	if err := os.WriteFile(path, []byte(strings.NewReplacer(values...).Replace(text)), 0o644); err != nil {
		s.t.Fatal(err)
	}
	return path
}

func (s *stage) fixture(name string) string {
	s.t.Helper()
	text, err := os.ReadFile(filepath.Join("testdata", name))
	if err != nil {
		s.t.Fatal(err)
	}
	return string(text)
}

func (s *stage) run(command ...string) {
	s.t.Helper()
	if output, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
		s.t.Fatalf("%v: %v\n%s", command, err, output)
	}
}

// daemon runs a server until the test ends, and returns once it listens.
func (s *stage) daemon(network, address string, command ...string) {
	s.t.Helper()
	var output bytes.Buffer
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr, cmd.WaitDelay = &output, &output, &syscall.SysProcAttr{Setpgid: true}, time.Second
	if err := cmd.Start(); err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		if _ = cmd.Wait(); s.t.Failed() {
			s.t.Logf("%s:\n%s", command[0], &output)
		}
	})
	s.Await(command[0]+" listens", func() bool {
		conn, err := net.Dial(network, address)
		return err == nil && conn.Close() == nil
	})
}

// serve puts nginx and PHP in front of an application's folder, whose index.php takes the paths that are no file.
func (s *stage) serve(root string) {
	s.t.Helper()
	fpm, _ := filepath.Glob("/usr/sbin/php-fpm*")
	if len(fpm) == 0 {
		s.t.Fatal("php-fpm is not installed")
	}
	s.daemon("unix", filepath.Join(s.dir, "php.sock"), fpm[0], "--nodaemonize", "--force-stderr", "--allow-to-run-as-root",
		"--fpm-config", s.write("php-fpm.conf", s.fixture("php-fpm.conf")))
	s.daemon("tcp", s.origin, "nginx", "-e", "stderr", "-c", s.write("nginx.conf", strings.ReplaceAll(s.fixture("nginx.conf"), "$ROOT", root)))
}

// awaitPurges returns once the application has had its purges answered, even if it sends them after its own
// response: PHP has one worker, which takes the next request only then.
func (s *stage) awaitPurges() {
	s.t.Helper()
	resp, err := http.Get("http://" + s.origin + "/ping.php")
	if err != nil || resp.Body.Close() != nil || resp.StatusCode != http.StatusOK {
		s.t.Fatalf("PHP does not answer: %v, %v", resp, err)
	}
}
