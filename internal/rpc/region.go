package rpc

import (
	"net"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/internal/identity"
)

// regionWindow lets one call carry 40 MB/s over a round trip of 100 ms.
const regionWindow = 4 << 20

// maxRegionConns allows for one from each node of all other regions.
const maxRegionConns = 4096

// regionCluster stands in for a cluster's name, which cannot have a slash.
func regionCluster(region string) string { return "region/" + region }

// ListenRegion binds a region port.
func ListenRegion(addr string) (net.Listener, error) {
	ln, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, err
	}
	return &regionListener{Listener: ln}, nil
}

// A regionListener faces the internet, so it keeps strangers from using up the files that clients need.
type regionListener struct {
	net.Listener
	open atomic.Int64
}

func (l *regionListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if l.open.Load() >= maxRegionConns {
			conn.Close()
			continue
		}
		l.open.Add(1)
		sock := leanSocket(conn)
		sock.OnClose = func() { l.open.Add(-1) }
		return sock, nil
	}
}

// NewRegionServer returns the server of a region port. It refuses a call that was meant for another region with
// NotFound, and gives unknown those of services that are not registered.
func NewRegionServer(region string, id *identity.Identity, unknown grpc.StreamHandler) *grpc.Server {
	return newServer(regionCluster(region), status.Errorf(codes.NotFound, "it is in region %s", region), id,
		grpc.UnknownServiceHandler(unknown), grpc.StaticStreamWindowSize(regionWindow), grpc.StaticConnWindowSize(8*regionWindow))
}

// DialRegion returns a connection to one address of a region, which is made when it is first used.
func DialRegion(region string, id *identity.Identity, addr string) (*grpc.ClientConn, error) {
	return Dialer{Cluster: regionCluster(region), Identity: id}.dial(addr,
		grpc.WithStaticStreamWindowSize(regionWindow), grpc.WithStaticConnWindowSize(8*regionWindow))
}
