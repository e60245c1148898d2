package main

import (
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"text/template"
	"time"

	"github.com/covey-cdn/covey/internal/testkit/chromium"
)

//go:embed nginx.conf
var nginxTemplate string

// nginx is all edges in one instance. Its exported fields fill the template.
type nginx struct {
	User, Folder, Origin string
	Certificate          *chromium.Certificate
	CacheBytes           int64
	OpenFiles            uint64
	Edges                []nginxEdge

	cmd *exec.Cmd
}

type nginxEdge struct {
	Front, Shard string
	// Relay leads to Shard, without delay for the edge's own front, which connects from Source.
	Relay, Source string
}

func startNginx(s *stage, origin string) (cluster, error) {
	me, err := user.Current()
	if err != nil {
		return nil, err
	}
	n := &nginx{User: me.Username, Folder: filepath.Join(s.folder, "nginx"), Origin: origin, Certificate: s.certificate, CacheBytes: s.cacheBytes}
	var files syscall.Rlimit
	if err := errors.Join(n.planEdges(s), syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files)); err != nil {
		return nil, err
	}
	n.OpenFiles = files.Cur
	var text bytes.Buffer
	file := filepath.Join(n.Folder, "nginx.conf")
	if err := errors.Join(
		template.Must(template.New("").Parse(nginxTemplate)).Execute(&text, n),
		os.MkdirAll(filepath.Join(n.Folder, "cache"), 0o700),
		os.WriteFile(file, text.Bytes(), 0o600),
	); err != nil {
		return nil, err
	}
	n.cmd = exec.Command("nginx", "-e", "stderr", "-p", n.Folder, "-c", file)
	n.cmd.Stderr = os.Stderr
	if err := n.cmd.Start(); err != nil {
		return nil, err
	}
	if err := await(s.life, "nginx has started", func() bool {
		_, err := os.Stat(filepath.Join(n.Folder, "nginx.pid"))
		return err == nil
	}); err != nil {
		n.close()
		return nil, err
	}
	return n, nil
}

func (n *nginx) planEdges(s *stage) error {
	for i := range s.edges {
		// An address of the edge's own, so that no connection of the run takes the ports before nginx does.
		edge := nginxEdge{Source: fmt.Sprint("127.0.1.", i+1)}
		for _, addr := range []*string{&edge.Front, &edge.Shard} {
			free, err := net.Listen("tcp", edge.Source+":0")
			if err != nil {
				return err
			}
			defer free.Close()
			*addr = free.Addr().String()
		}
		between, own := s.link(s.peerRTT, i), net.ParseIP(edge.Source)
		var err error
		if edge.Relay, err = relay(s.life, fixed(edge.Shard), func(from net.Addr) time.Duration {
			if from.(*net.TCPAddr).IP.Equal(own) {
				return 0
			}
			return between(from)
		}); err != nil {
			return err
		}
		n.Edges = append(n.Edges, edge)
	}
	return nil
}

func (n *nginx) addrs() (addrs []string) {
	for _, e := range n.Edges {
		addrs = append(addrs, e.Front)
	}
	return addrs
}

func (*nginx) counts() counts { return counts{} }

// settle waits for the cache manager, which lets a cache overshoot for up to ten seconds.
func (n *nginx) settle(ctx context.Context) error {
	return await(ctx, "nginx has trimmed its caches", func() bool {
		for i := range n.Edges {
			var size int64
			_ = filepath.WalkDir(filepath.Join(n.Folder, "cache", strconv.Itoa(i)), func(_ string, file fs.DirEntry, err error) error {
				if err != nil {
					return err
				}
				if info, gone := file.Info(); gone == nil && !file.IsDir() {
					size += info.Size()
				}
				return nil
			})
			if size > n.CacheBytes {
				return false
			}
		}
		return true
	})
}

func (n *nginx) close() {
	_ = n.cmd.Process.Signal(syscall.SIGTERM)
	_ = n.cmd.Wait()
	_ = os.RemoveAll(n.Folder)
}
