package edge

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"google.golang.org/grpc"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/serve/certs"
	"github.com/covey-cdn/covey/edge/internal/serve/certs/acme"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/identity"
)

// certificates is where the TLS listener's certificates come from.
type certificates struct {
	edge    *Edge
	chooser certs.Chooser
	// acme is nil unless it is on and the edge has joined its cluster. It is to certify the hosts in uncovered.
	acme      *acme.Client
	uncovered []string
	// fromRegions takes other regions' calls to acme.
	fromRegions acme.Service
}

// reload changes nothing if it fails.
func (ct *certificates) reload(cfg *config.Config) error {
	if ct.edge.cfg.TLSListen == "" {
		return nil
	}
	set, err := certs.Load(cfg)
	if err != nil {
		return err
	}
	if err := ct.chooser.Use(set); err != nil {
		return err
	}
	if ct.uncovered = set.Uncovered(); ct.acme != nil {
		ct.acme.Manage(ct.uncovered)
	}
	return nil
}

func (ct *certificates) publicTLS() *tls.Config {
	config := &tls.Config{GetCertificate: ct.chooser.GetCertificate}
	if ct.edge.cfg.ACME {
		config.NextProtos = []string{acme.ChallengeProtocol}
	}
	return config
}

// keep starts the work that keeps certificates current.
func (ct *certificates) keep(id *identity.Identity) error {
	e := ct.edge
	if e.cfg.TLSListen == "" {
		return nil
	}
	go ct.chooser.Watch(e.life, e.log)
	if !e.cfg.ACME {
		return nil
	}
	options := acme.Options{
		PlainAddr: e.public.PlainAddr(), TLSAddr: e.public.TLSAddr(),
		Peers: e.cluster.Members.PeerAddrs, PeerAddr: e.cluster.Members.PeerAddr(), PeerTLS: id.ClientTLS(), Log: e.log,
	}
	if e.cluster.World != nil {
		options.Regions, options.Service = ct.acmeRegions, &ct.fromRegions
	}
	client, err := acme.New(e.life, e.cfg, options)
	if err != nil {
		return err
	}
	ct.acme, ct.chooser.Issuer = client, client
	client.Manage(ct.uncovered)
	return nil
}

func (ct *certificates) registerACME(regions grpc.ServiceRegistrar) {
	if ct.edge.cfg.ACME {
		api.RegisterAcmeServiceServer(regions, &ct.fromRegions)
	}
}

func (ct *certificates) acmeRegions() []acme.Region {
	regions := []acme.Region{{Name: ct.edge.cluster.World.Name()}}
	links, _ := ct.edge.cluster.World.Links()
	for _, l := range links {
		regions = append(regions, acme.Region{Name: l.Name(), Link: l})
	}
	return regions
}

// resetKey returns the key of QUIC's stateless resets. It must outlast a restart,
// and be this edge's alone: another with the same key would give away the tokens
// that end this one's connections (RFC 9000 §21.11).
func (e *Edge) resetKey() *[32]byte {
	cfg := e.cfg
	if cfg.TLSListen == "" || !cfg.HTTP3 {
		return nil
	}
	mac := hmac.New(sha256.New, e.lastingSecret())
	fmt.Fprintf(mac, "covey/1 QUIC reset %q %q %q", gossip.Machine(cfg), cfg.ID, cfg.TLSListen)
	return (*[32]byte)(mac.Sum(nil))
}

// lastingSecret returns the first that the edge has of a seed in its data folder,
// a TLS key and the cluster's secret.
func (e *Edge) lastingSecret() []byte {
	if e.cfg.DataDir != "" {
		seed, err := storedSeed(e.cfg.DataDir)
		if err == nil {
			return seed
		}
		e.log.Warn("cannot keep the seed of QUIC's reset key", "error", err)
	}
	keyFile := e.cfg.TLSKey
	for _, site := range e.cfg.Sites {
		keyFile = cmp.Or(keyFile, site.TLSKey)
	}
	if key, err := os.ReadFile(keyFile); err == nil && len(key) > 0 {
		return key
	}
	return []byte(cmp.Or(string(e.cfg.Secret), rand.Text()))
}

// storedSeed replaces a file that a crash cut short. The version is in its name.
func storedSeed(dir string) ([]byte, error) {
	path, fresh := filepath.Join(dir, "quic-seed.1"), []byte(rand.Text())
	seed, err := os.ReadFile(path)
	if len(seed) >= len(fresh) || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return seed, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	return fresh, os.WriteFile(path, fresh, 0o600)
}
