package gossip

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/covey-cdn/covey/internal/config"
)

// listen binds TCP and UDP, and returns the address to give to other nodes.
func listen(ctx context.Context, cfg *config.Config, env environment, logger *log.Logger) (*memberlist.NetTransport, netip.AddrPort, error) {
	host, portText, err := net.SplitHostPort(cfg.Gossip)
	if err != nil {
		return nil, netip.AddrPort{}, err
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return nil, netip.AddrPort{}, fmt.Errorf("address %s has no valid port", cfg.Gossip)
	}
	bind, err := oneAddress(ctx, env, host)
	if err != nil {
		return nil, netip.AddrPort{}, err
	}
	advertise := ""
	if cfg.Advertise != "" {
		if advertise, err = oneAddress(ctx, env, cfg.Advertise); err != nil {
			return nil, netip.AddrPort{}, fmt.Errorf("advertise: %w", err)
		}
	}
	var network *memberlist.NetTransport
	// A port that was free for TCP may be taken for UDP.
	for range 10 {
		network, err = memberlist.NewNetTransport(&memberlist.NetTransportConfig{
			BindAddrs: []string{bind}, BindPort: int(port), Logger: logger,
		})
		if err == nil || port != 0 {
			break
		}
	}
	if err != nil {
		return nil, netip.AddrPort{}, errors.New(err.Error()[max(strings.Index(err.Error(), "listen "), 0):])
	}
	ip, bound, err := network.FinalAdvertiseAddr(advertise, network.GetAutoBindPort())
	addr, _ := netip.AddrFromSlice(ip)
	if addr = addr.Unmap(); err == nil && addr.IsUnspecified() {
		err = errors.New("other nodes cannot dial " + addr.String())
	}
	if err != nil {
		_ = network.Shutdown()
		return nil, netip.AddrPort{}, fmt.Errorf("%w; set advertise to this node's IP address", err)
	}
	return network, netip.AddrPortFrom(addr, uint16(bound)), nil
}

// oneAddress turns a host into an IP address as memberlist wants it: it would
// bind a name to every interface, and knows those only as 0.0.0.0.
func oneAddress(ctx context.Context, env environment, host string) (string, error) {
	if host == "" || host == "::" {
		return "0.0.0.0", nil
	}
	addrs, err := resolve(ctx, env, host)
	if err != nil {
		return "", err
	}
	for _, addr := range addrs {
		if addr.Is4() {
			return addr.String(), nil
		}
	}
	return addrs[0].String(), nil
}

// resolve returns at least one address, or an error.
func resolve(ctx context.Context, env environment, host string) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{addr.Unmap()}, nil
	}
	if strings.EqualFold(host, "localhost") {
		return []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1})}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	addrs, err := env.lookup(ctx, "ip", host)
	if err == nil && len(addrs) == 0 {
		err = fmt.Errorf("%s has no address", host)
	}
	for i := range addrs {
		addrs[i] = addrs[i].Unmap()
	}
	return addrs, err
}

// transport ends memberlist's dials and exchanges when the node stops, so that
// shutdown does not wait out their timeouts.
type transport struct {
	*memberlist.NetTransport
	life      context.Context
	reachable func(addr string) bool
}

func (t *transport) WriteToAddress(b []byte, to memberlist.Address) (time.Time, error) {
	if !t.reachable(to.Addr) {
		return time.Now(), nil
	}
	return t.NetTransport.WriteToAddress(b, to)
}

func (t *transport) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	if !t.reachable(to.Addr) {
		return nil, fmt.Errorf("%s is unreachable", to.Addr)
	}
	conn, err := (&net.Dialer{Timeout: timeout}).DialContext(t.life, "tcp", to.Addr)
	if err != nil {
		return nil, err
	}
	return &boundConn{conn, context.AfterFunc(t.life, func() { conn.Close() })}, nil
}

type boundConn struct {
	net.Conn
	release func() bool
}

func (c *boundConn) Close() error {
	c.release()
	return c.Conn.Close()
}
