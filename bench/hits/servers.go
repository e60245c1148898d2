package main

import (
	"context"
	"crypto/rand"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path"
	"path/filepath"
	"strconv"
	"text/template"
)

// The servers.
const (
	covey         = "covey"
	coveyStock    = "covey-stock" // with net/http's servers throughout
	nginx         = "nginx"
	varnish       = "varnish"
	trafficServer = "trafficserver"
	bareHTTP      = "net/http"
	bareQUIC      = "quic-go"
)

//go:embed config
var configTemplates embed.FS

// setup is what a server's configuration is made from.
type setup struct {
	Dir, Addr, Port, Origin, Cert, Key, User string
	TLS, Disk                                bool
}

// server is a cache under test: its processes, and where it listens.
type server struct {
	name string
	setup
	processes []*process
}

func (s *server) stop() {
	for _, p := range s.processes {
		p.stop()
	}
	os.RemoveAll(s.Dir)
}

var errNotInstalled = errors.New("not installed")

func (b *bench) start(ctx context.Context, name string, r row) (_ *server, err error) {
	s := &server{name: name, setup: setup{
		Addr: freeAddr(), Origin: b.origin.Listener.Addr().String(), Cert: b.cert, Key: b.key,
		TLS: r.protocol != h1, Disk: r.workload == disk,
	}}
	_, s.Port, _ = net.SplitHostPort(s.Addr)
	if me, err := user.Current(); err == nil {
		s.User = me.Username
	}
	if s.Dir, err = os.MkdirTemp(b.dir, ""); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			s.stop()
		}
	}()
	if err := s.writeConfig(); err != nil {
		return nil, err
	}
	for _, command := range b.commands(s, r) {
		if _, err := exec.LookPath(command[0]); err != nil {
			return nil, fmt.Errorf("%s is %w", command[0], errNotInstalled)
		}
		p, err := startProcess(b.serverCPU, command)
		if err != nil {
			return nil, err
		}
		s.processes = append(s.processes, p)
	}
	return s, s.awaitReady(ctx, r)
}

// commands lists the processes of a server.
func (b *bench) commands(s *server, r row) [][]string {
	switch s.name {
	case nginx:
		return [][]string{{"nginx", "-e", "stderr", "-c", filepath.Join(s.Dir, "nginx.conf")}}
	case trafficServer:
		return [][]string{{"traffic_server", "--run-root=" + filepath.Join(s.Dir, "runroot.yaml")}}
	case varnish:
		storage := "malloc,1g"
		if s.Disk {
			storage = "file," + filepath.Join(s.Dir, "storage") + ",1g"
		}
		return [][]string{{"varnishd", "-j", "none", "-F", "-T", "none", "-n", s.Dir, "-a", s.Addr, "-b", s.Origin, "-s", storage}}
	case bareHTTP, bareQUIC:
		self, _ := os.Executable()
		return [][]string{{self, bareCommand, r.name, s.Addr, strconv.Itoa(r.size), s.Cert, s.Key}}
	}
	return b.coveyCommands(s, r)
}

func (b *bench) coveyCommands(s *server, r row) [][]string {
	const anyPort = "127.0.0.1:0"
	command := func(role string, flags ...string) []string {
		return append([]string{string(b.covey), role, "--admin", anyPort, "--log-level", "warn"}, flags...)
	}
	flags := []string{"--origin", "http://" + s.Origin, "--listen", s.Addr}
	if s.TLS {
		flags = []string{"--origin", "http://" + s.Origin, "--listen", anyPort, "--tls-listen", s.Addr, "--tls-cert", s.Cert, "--tls-key", s.Key}
	}
	if s.Disk {
		flags = append(flags, "--memory", "32MiB", "--data-dir", s.Dir, "--disk", "1GiB")
	} else {
		flags = append(flags, "--memory", "1GiB")
	}
	if s.name == coveyStock {
		return [][]string{command("serve", append(flags, "--http-server", "stock")...)}
	}
	if r.workload != peer {
		return [][]string{command("serve", flags...)}
	}
	// With a secret the hop is encrypted, as it is between machines.
	seed, secret := freeAddr(), rand.Text()+rand.Text()
	member := []string{"--secret", secret, "--gossip", anyPort, "--join", seed, "--warm-up", "0s"}
	return [][]string{
		command("coordinator", "--secret", secret, "--gossip", seed, "--placement", "url-hash", "--warm-up", "0s"),
		command("edge", append(member, "--id", "holder", "--origin", "http://"+s.Origin, "--listen", anyPort, "--memory", "1GiB")...),
		command("edge", append(append(member, "--id", "entry"), flags...)...),
	}
}

// writeConfig fills in the server's templates, if it has any.
func (s *server) writeConfig() error {
	names, _ := fs.Glob(configTemplates, path.Join("config", s.name, "*"))
	for _, name := range names {
		file, err := os.Create(filepath.Join(s.Dir, path.Base(name)))
		if err != nil {
			return err
		}
		if err := errors.Join(template.Must(template.ParseFS(configTemplates, name)).Execute(file, s.setup), file.Close()); err != nil {
			return err
		}
	}
	return nil
}

func freeAddr() string {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		exit(err)
	}
	defer ln.Close()
	return ln.Addr().String()
}
