package edge

import (
	"crypto/tls"

	"github.com/covey-cdn/covey/edge/internal/acme"
	"github.com/covey-cdn/covey/edge/internal/certs"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/identity"
)

// certificates is where the TLS listener's certificates come from.
type certificates struct {
	chooser certs.Chooser
	// acme is nil unless it is on and the edge has joined its cluster. It is to certify the hosts in uncovered.
	acme      *acme.Client
	uncovered []string
}

// reloadCertificates changes nothing if it fails.
func (e *Edge) reloadCertificates(cfg *config.Config) error {
	if e.cfg.TLSListen == "" {
		return nil
	}
	set, err := certs.Load(cfg)
	if err != nil {
		return err
	}
	if err := e.certs.chooser.Use(set); err != nil {
		return err
	}
	if e.certs.uncovered = set.Uncovered(); e.certs.acme != nil {
		e.certs.acme.Manage(e.certs.uncovered)
	}
	return nil
}

func (e *Edge) publicTLS() *tls.Config {
	config := &tls.Config{GetCertificate: e.certs.chooser.GetCertificate}
	if e.cfg.ACME {
		config.NextProtos = []string{acme.ChallengeProtocol}
	}
	return config
}

// keepCertificates starts the work that keeps certificates current.
func (e *Edge) keepCertificates(id *identity.Identity) error {
	if e.cfg.TLSListen == "" {
		return nil
	}
	go e.certs.chooser.Watch(e.life, e.log)
	if !e.cfg.ACME {
		return nil
	}
	client, err := acme.New(e.life, e.cfg, acme.Options{
		PlainAddr: e.public.PlainAddr(), TLSAddr: e.public.TLSAddr(),
		Peers: e.cluster.PeerAddrs, PeerAddr: e.cluster.PeerAddr(), PeerTLS: id.ClientTLS(), Log: e.log,
	})
	if err != nil {
		return err
	}
	e.certs.acme, e.certs.chooser.Issuer = client, client
	client.Manage(e.certs.uncovered)
	return nil
}
