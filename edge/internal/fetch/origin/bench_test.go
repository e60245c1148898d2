package origin

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
)

// BenchmarkRoundTrip fetches over one connection, from an origin that allocates nothing.
func BenchmarkRoundTrip(b *testing.B) {
	for _, size := range []int{1 << 10, 1 << 20} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			ln, err := net.Listen("tcp", "127.0.0.1:0")
			if err != nil {
				b.Fatal(err)
			}
			defer ln.Close()
			go repeat(ln, fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: %d\r\n\r\n%s", size, make([]byte, size)))
			c, cfg := NewClient(Options{IdleConnections: 1, Log: slog.New(slog.DiscardHandler)}), config.Default()
			defer c.Close()
			p, _ := c.NewPool(cfg.AddSite([]string{"site.test"}, config.Origin{Scheme: "http", Host: ln.Addr().String()}))
			req, _ := http.NewRequestWithContext(b.Context(), http.MethodGet, "/", nil)
			body := make([]byte, size)
			b.ReportAllocs()
			for b.Loop() {
				resp, err := p.RoundTrip(req)
				if err != nil {
					b.Fatal(err)
				}
				_, _ = io.ReadFull(resp.Body, body)
				resp.Body.Close()
			}
		})
	}
}

func repeat(ln net.Listener, response []byte) {
	conn, err := ln.Accept()
	for request := make([]byte, 4096); err == nil; {
		var n int
		if n, err = conn.Read(request); bytes.HasSuffix(request[:n], []byte("\r\n\r\n")) {
			_, err = conn.Write(response)
		}
	}
}
