package edge_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

type echoService struct {
	testpb.UnimplementedTestServiceServer
	cancelled chan struct{}
}

func (echoService) UnaryCall(ctx context.Context, in *testpb.SimpleRequest) (*testpb.SimpleResponse, error) {
	_ = grpc.SetTrailer(ctx, metadata.MD{"echo": metadata.ValueFromIncomingContext(ctx, "note")})
	return &testpb.SimpleResponse{Payload: in.Payload}, nil
}

func (s echoService) FullDuplexCall(stream testpb.TestService_FullDuplexCallServer) error {
	for {
		in, err := stream.Recv()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			s.cancelled <- struct{}{}
			return err
		case in.Payload == nil:
			return status.Error(codes.OutOfRange, "enough")
		}
		if err := stream.Send(&testpb.StreamingOutputCallResponse{Payload: in.Payload}); err != nil {
			return err
		}
	}
}

func TestGRPCPassesThrough(t *testing.T) {
	t.Parallel()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server, service := grpc.NewServer(), echoService{cancelled: make(chan struct{}, 16)}
	testpb.RegisterTestServiceServer(server, service)
	go func() { _ = server.Serve(ln) }()
	defer server.Stop()
	for _, httpServer := range []string{"covey", "stock"} {
		s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) {
			routed(t, "routes: [{path: /grpc.testing.*, origins: 'h2c://"+ln.Addr().String()+"'}, {path: '*/CacheableUnaryCall', deny: all}]")(cfg)
			cfg.HTTPServer = httpServer
		}})
		for addr, security := range map[string]credentials.TransportCredentials{
			s.Edge(0).Addrs().HTTP: insecure.NewCredentials(),
			s.Edge(1).Addrs().TLS:  credentials.NewTLS(&tls.Config{InsecureSkipVerify: true}),
		} {
			conn, err := grpc.NewClient(addr, grpc.WithTransportCredentials(security))
			if err != nil {
				t.Fatal(err)
			}
			callOnce(t, testpb.NewTestServiceClient(conn))
			converse(t, testpb.NewTestServiceClient(conn), service)
			conn.Close()
		}
		if n := s.Metric("covey_writes_total"); n != 0 {
			t.Errorf("%v calls made every edge purge", n)
		}
	}
}

func callOnce(t *testing.T, client testpb.TestServiceClient) {
	large, trailer := noise(1<<20), metadata.MD{}
	ctx := metadata.AppendToOutgoingContext(t.Context(), "note", "hello")
	out, err := client.UnaryCall(ctx, &testpb.SimpleRequest{Payload: &testpb.Payload{Body: []byte(large)}}, grpc.Trailer(&trailer))
	if err != nil || string(out.Payload.Body) != large || len(trailer["echo"]) != 1 {
		t.Errorf("a call gave %v, with the trailer %v", err, trailer)
	}
	if _, err := client.EmptyCall(ctx, new(testpb.Empty)); status.Convert(err).Message() != "method EmptyCall not implemented" {
		t.Errorf("an error without a message became %v", err)
	}
	if _, err := client.CacheableUnaryCall(ctx, new(testpb.SimpleRequest)); status.Code(err) != codes.PermissionDenied {
		t.Errorf("a guarded method gave %v", err)
	}
}

// converse takes turns with the server, and ends the stream in each way that it can end.
func converse(t *testing.T, client testpb.TestServiceClient, service echoService) {
	for _, ending := range []codes.Code{codes.OK, codes.OutOfRange, codes.Canceled} {
		ctx, cancel := context.WithCancel(t.Context())
		stream, err := client.FullDuplexCall(ctx)
		if err != nil {
			t.Fatal(err)
		}
		for _, word := range []string{"one", "two"} {
			_ = stream.Send(&testpb.StreamingOutputCallRequest{Payload: &testpb.Payload{Body: []byte(word)}})
			if reply, err := stream.Recv(); string(reply.GetPayload().GetBody()) != word {
				t.Errorf("%q was answered with %v, %v", word, reply, err)
			}
		}
		switch ending {
		case codes.OK:
			_ = stream.CloseSend()
		case codes.OutOfRange:
			_ = stream.Send(new(testpb.StreamingOutputCallRequest))
		default:
			cancel()
			<-service.cancelled
		}
		if _, err := stream.Recv(); errors.Is(err, io.EOF) != (ending == codes.OK) || ending != codes.OK && status.Code(err) != ending {
			t.Errorf("the stream ended with %v, want %v", err, ending)
		}
		cancel()
	}
}
