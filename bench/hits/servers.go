package main

import (
	"context"
	"embed"
	"errors"
	"io/fs"
	"net"
	"os"
	"os/user"
	"path"
	"path/filepath"
	"strconv"
	"text/template"

	"github.com/covey-cdn/covey/bench/internal/launch"
)

// The servers.
const (
	covey         = "covey"
	coveyStock    = "covey-stock"  // with net/http's servers throughout
	coveyRoutes   = "covey-routes" // with ten routes
	nginx         = "nginx"
	varnish       = "varnish"
	trafficServer = "trafficserver"
	bareHTTP      = "net/http"
	bareQUIC      = "quic-go"
)

//go:embed config
var configTemplates embed.FS

//go:embed config/nginx.conf
var nginxTemplate string

// setup is what a server's configuration is made from.
type setup struct {
	Dir, Addr, Port, Origin, Cert, Key, User string
	TLS, Disk, Gzip                          bool
}

// server is a cache under test: its processes, and where it listens.
type server struct {
	name string
	setup
	launch.Group
}

func (s *server) stop() {
	s.Stop()
	os.RemoveAll(s.Dir)
}

func (b *bench) start(ctx context.Context, name string, r row) (_ *server, err error) {
	s := &server{name: name, setup: setup{
		Origin: b.origin.Listener.Addr().String(), Cert: b.certificate.CertFile, Key: b.certificate.KeyFile,
		TLS: r.protocol != h1, Disk: r.workload == disk, Gzip: r.workload == esiBrowser,
	}}
	s.Wrapper = []string{"taskset", "-c", strconv.Itoa(b.serverCPU)}
	if s.Addr, err = launch.FreeAddr(); err != nil {
		return nil, err
	}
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
	if err := b.launch(ctx, s, r); err != nil {
		return nil, err
	}
	return s, s.awaitReady(ctx, r)
}

// launch starts the processes of a server.
func (b *bench) launch(ctx context.Context, s *server, r row) (err error) {
	switch s.name {
	case nginx:
		_, err = s.Nginx(ctx, s.Dir, nginxTemplate, s.setup)
	case trafficServer:
		_, err = s.Start("traffic_server", "--run-root="+filepath.Join(s.Dir, "runroot.yaml"))
	case varnish:
		storage := "malloc,1g"
		if s.Disk {
			storage = "file," + filepath.Join(s.Dir, "storage") + ",1g"
		}
		backend := "-b" + s.Origin
		if r.assembles() {
			backend = "-f" + filepath.Join(s.Dir, "esi.vcl")
		}
		_, err = s.Start("varnishd", "-j", "none", "-F", "-T", "none", "-n", s.Dir, "-a", s.Addr, backend, "-s", storage)
	case bareHTTP, bareQUIC:
		self, _ := os.Executable()
		_, err = s.Start(self, bareCommand, r.name, s.Addr, strconv.Itoa(r.size), s.Cert, s.Key)
	default:
		err = b.launchCovey(ctx, s, r)
	}
	return err
}

func (b *bench) launchCovey(ctx context.Context, s *server, r row) error {
	const anyPort = "127.0.0.1:0"
	flags := []string{"--origin", "http://" + s.Origin, "--listen", s.Addr}
	if s.TLS {
		flags = []string{"--origin", "http://" + s.Origin, "--listen", anyPort, "--tls-listen", s.Addr, "--tls-cert", s.Cert, "--tls-key", s.Key}
	}
	if s.Disk {
		flags = append(flags, "--memory", "32MiB", "--data-dir", s.Dir, "--disk", "1GiB")
	} else {
		flags = append(flags, "--memory", "1GiB")
	}
	if s.name == coveyRoutes {
		flags = append(flags, "--config", filepath.Join(s.Dir, "covey.yaml"))
	}
	if r.assembles() {
		flags = append(flags, "--esi")
	}
	if s.name == coveyStock {
		flags = append(flags, "--http-server", "stock")
	} else if r.workload == peer {
		holder := []string{"--warm-up", "0s", "--origin", "http://" + s.Origin, "--listen", anyPort, "--memory", "1GiB"}
		return s.Cluster(ctx, launch.Cluster{
			Covey: b.covey, Subnet: launch.NewSubnet(),
			// url-hash makes no spare copies, so every request takes its hop.
			Coordinator: []string{"--placement", "url-hash", "--warm-up", "0s"},
			Edges:       [][]string{holder, append(flags, "--warm-up", "0s")},
		})
	}
	_, err := s.Start(append([]string{string(b.covey), "serve", "--admin", anyPort, "--log-level", "warn"}, flags...)...)
	return err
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
