package main

import (
	"context"
	_ "embed"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/covey-cdn/covey/bench/internal/launch"
	"github.com/covey-cdn/covey/internal/testkit/chromium"
)

//go:embed nginx.conf
var nginxTemplate string

// nginx is an instance for each edge.
type nginx struct {
	*machines
	folder     string
	cacheBytes int64
}

// nginxEdge fills the template.
type nginxEdge struct {
	IP                          netip.Addr
	Front, Shard, Origin, Cache string
	Shards                      []string
	Certificate                 *chromium.Certificate
	CacheBytes                  int64
}

func startNginx(s *stage, origin string) (cluster, error) {
	n := &nginx{machines: s.addMachines(), folder: filepath.Join(s.folder, "nginx"), cacheBytes: s.cacheBytes}
	shards, err := n.shards(s)
	for i := 0; i < s.edges && err == nil; i++ {
		dir := filepath.Join(n.folder, fmt.Sprint(i))
		n.caches = append(n.caches, filepath.Join(dir, "cache"))
		_, err = n.Nginx(s.life, dir, nginxTemplate, nginxEdge{
			IP: n.subnet.IP(i), Front: n.subnet.Addr(i, launch.TLSPort), Shard: n.subnet.Addr(i, launch.PeerPort),
			Origin: origin, Cache: n.caches[i], Shards: shards, Certificate: s.certificate, CacheBytes: s.cacheBytes,
		})
	}
	if err != nil {
		n.close()
		return nil, err
	}
	return n, nil
}

// shards returns where the fronts reach each shard. A relay has no delay for the edge's own front.
func (n *nginx) shards(s *stage) (addrs []string, err error) {
	for i := 0; i < s.edges && err == nil; i++ {
		addr, between := n.subnet.Addr(i, launch.PeerPort), s.link(s.peerRTT, i)
		if !s.bare {
			addr, err = relay(s.life, fixed(addr), func(from net.Addr) time.Duration {
				if from.(*net.TCPAddr).AddrPort().Addr().Unmap() == n.subnet.IP(i) {
					return 0
				}
				return between(from)
			})
		}
		addrs = append(addrs, addr)
	}
	return addrs, err
}

// settle waits for the cache manager, which lets a cache overshoot for up to ten seconds.
func (n *nginx) settle(ctx context.Context) error {
	return await(ctx, "nginx has trimmed its caches", func() bool {
		return !slices.ContainsFunc(n.caches, func(cache string) bool { return folderSize(cache) > n.cacheBytes })
	})
}

func folderSize(folder string) (size int64) {
	_ = filepath.WalkDir(folder, func(_ string, file fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if info, gone := file.Info(); gone == nil && !file.IsDir() {
			size += info.Size()
		}
		return nil
	})
	return size
}

func (n *nginx) close() {
	n.machines.close()
	_ = os.RemoveAll(n.folder)
}
