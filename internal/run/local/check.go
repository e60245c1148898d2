package local

import (
	"slices"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/identity"
	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/placement"
)

// Choices returns the policies that a live node can run, for config.Source.
func Choices() map[string][]string {
	return map[string][]string{
		"placement": placement.Names(),
		"eviction":  slices.DeleteFunc(eviction.Names(), eviction.Offline),
	}
}

// CheckAccess refuses settings that would open a role's ports to strangers,
// without binding any.
func CheckAccess(role config.Role, cfg *config.Config) error {
	if err := admin.CheckBind(cfg); err != nil || !role.Cluster && len(cfg.Regions) == 0 {
		return err
	}
	if cfg.Secret == "" && cfg.SecretFile != "" {
		return nil // the file was left unread
	}
	id, err := identity.Of(cfg)
	if err != nil || !role.Cluster {
		return err
	}
	for _, bind := range [][2]string{{"gossip", cfg.Gossip}, {"grpc_listen", cfg.GRPCListen}, {"peer_listen", cfg.PeerListen}} {
		if err := id.CheckBind(bind[0], bind[1]); bind[1] != "" && err != nil {
			return err
		}
	}
	return nil
}
