// Package rpc sets up gRPC between nodes: mutual TLS where there is a secret,
// a check of the cluster's or region's name, and keepalives at both ends.
package rpc

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/identity"
)

const (
	clusterHeader = "covey-cluster"
	// pingInterval is the shortest that a gRPC client allows.
	pingInterval = 10 * time.Second
	pingTimeout  = 5 * time.Second
	// A fixed window bounds what a connection buffers, and spares the pings
	// that would size it.
	window = 1 << 20
	// writeBuffer is borrowed for each batch of frames.
	writeBuffer = 128 << 10
	// workers keep their grown stacks from call to call. More calls get goroutines of their own.
	workers = 4
)

// ErrStopping ends the streams of a node that is shutting down on purpose.
var ErrStopping = status.Error(codes.Unavailable, "it is stopping")

// Listen binds the node's gRPC address.
func Listen(cfg *config.Config, id *identity.Identity) (net.Listener, error) {
	if err := id.CheckBind("gossip", cfg.Gossip); err != nil {
		return nil, err
	}
	host, _, _ := net.SplitHostPort(cfg.Gossip)
	addr := cmp.Or(cfg.GRPCListen, net.JoinHostPort(host, "0"))
	if err := id.CheckBind("grpc_listen", addr); err != nil {
		return nil, err
	}
	ln, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("gRPC: %w", err)
	}
	return listener{ln}, nil
}

// NewServer returns a server that answers the named cluster only. Its Stop
// waits for the handlers.
func NewServer(cluster string, id *identity.Identity) *grpc.Server {
	return newServer(cluster, status.Error(codes.PermissionDenied, "this node belongs to another cluster"), id)
}

func newServer(cluster string, refusal error, id *identity.Identity, more ...grpc.ServerOption) *grpc.Server {
	admit := func(ctx context.Context) error {
		if !slices.Contains(metadata.ValueFromIncomingContext(ctx, clusterHeader), cluster) {
			return refusal
		}
		return nil
	}
	options := []grpc.ServerOption{
		grpc.WaitForHandlers(true),
		grpc.ForceServerCodecV2(newCodec()),
		grpc.NumStreamWorkers(workers),
		grpc.WriteBufferSize(writeBuffer),
		grpc.ReadBufferSize(0), // The socket reads ahead.
		grpc.ConnectionTimeout(pingTimeout),
		grpc.StaticStreamWindowSize(window),
		grpc.StaticConnWindowSize(4 * window),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingInterval, Timeout: pingTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: pingInterval / 2, PermitWithoutStream: true}),
		grpc.UnaryInterceptor(func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
			if err := admit(ctx); err != nil {
				return nil, err
			}
			return next(ctx, req)
		}),
		grpc.StreamInterceptor(func(srv any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, next grpc.StreamHandler) error {
			if err := admit(stream.Context()); err != nil {
				return err
			}
			return next(srv, stream)
		}),
	}
	if id.HasSecret() {
		options = append(options, grpc.Creds(gathering{credentials.NewTLS(id.ServerTLS())}))
	}
	return grpc.NewServer(append(options, more...)...)
}

// Dialer makes connections to the nodes of a cluster.
type Dialer struct {
	Cluster  string
	Identity *identity.Identity
	// Connect, if set, replaces a plain TCP dial.
	Connect func(ctx context.Context, addr string) (net.Conn, error)
}

// Dial returns a connection to addr, which is made when it is first used.
func (d Dialer) Dial(addr string) (*grpc.ClientConn, error) { return d.dial(addr) }

func (d Dialer) dial(addr string, more ...grpc.DialOption) (*grpc.ClientConn, error) {
	transport := insecure.NewCredentials()
	options := []grpc.DialOption{
		grpc.WithNoProxy(),
		grpc.WithReadBufferSize(0),
		grpc.WithDefaultCallOptions(grpc.ForceCodecV2(newCodec())),
		grpc.WithPerRPCCredentials(clusterName(d.Cluster)),
		grpc.WithStaticStreamWindowSize(window),
		grpc.WithStaticConnWindowSize(4 * window),
		grpc.WithIdleTimeout(5 * time.Minute),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingInterval, Timeout: pingTimeout}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: time.Second},
			MinConnectTimeout: 3 * time.Second,
		}),
	}
	if d.Identity.HasSecret() {
		transport = gathering{credentials.NewTLS(d.Identity.ClientTLS())}
	}
	if d.Connect == nil {
		d.Connect = connect
	}
	options = append(options, grpc.WithContextDialer(d.Connect), grpc.WithTransportCredentials(transport))
	return grpc.NewClient("passthrough:///"+addr, append(options, more...)...)
}

type clusterName string

func (c clusterName) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{clusterHeader: string(c)}, nil
}

func (clusterName) RequireTransportSecurity() bool { return false }
