//go:build balancer

package edge_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// runWith starts a program for the length of the test, with a configuration file as its last argument.
func runWith(t *testing.T, configuration string, inherited []*os.File, command ...string) {
	file := filepath.Join(t.TempDir(), "conf")
	if err := os.WriteFile(file, []byte(configuration), 0o600); err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), command[0], append(command[1:], file)...)
	cmd.ExtraFiles, cmd.Stderr = inherited, t.Output()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })
}

// behindHAProxy returns the address of a TCP balancer in front of some servers.
func behindHAProxy(t *testing.T, option string, servers ...string) string {
	ln, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	port, err := ln.File()
	if err != nil {
		t.Fatal(err)
	}
	defer port.Close()
	text := "global\n maxconn 64\n nbthread 1\nlisten edges\n mode tcp\n bind fd@3\n balance roundrobin\n timeout connect 1m\n timeout client 1m\n timeout server 1m\n"
	for i, server := range servers {
		text += fmt.Sprintf(" server edge%d %s %s check\n", i, server, option)
	}
	runWith(t, text, []*os.File{port}, "haproxy", "-db", "-f")
	return ln.Addr().String()
}

// from returns a client with an address of its own on loopback.
func from(t *testing.T, address string, http2 bool) *http.Client {
	transport := &http.Transport{
		DialContext:     (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(address)}}).DialContext,
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, Protocols: new(http.Protocols),
	}
	transport.Protocols.SetHTTP1(!http2)
	transport.Protocols.SetHTTP2(http2)
	transport.Protocols.SetUnencryptedHTTP2(http2)
	t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport}
}

func TestHAProxyPassesOnTheClientsAddress(t *testing.T) {
	t.Parallel()
	for _, server := range []string{"covey", "stock"} {
		s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) {
			routed(t, "proxy_protocol: true\ntrusted_proxies: 127.0.0.1\nroutes: {path: /staff, allow: 127.0.0.7}")(cfg)
			cfg.HTTPServer = server
		}})
		s.Origin.Reply("/staff", "staff", fresh)
		s.Origin.Handle("/who", func(w http.ResponseWriter, r *http.Request) {
			scenario.Respond(200, r.Header.Get("X-Forwarded-For"), noStore)(w, r)
		})
		expect := func(client *http.Client, url, want string) {
			t.Helper()
			req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
			req.Header.Set("X-Forwarded-For", "127.0.0.7")
			resp, err := client.Do(req)
			if err != nil {
				t.Fatalf("%s, %s: %v", server, url, err)
			}
			defer resp.Body.Close()
			if body, _ := io.ReadAll(resp.Body); !strings.HasPrefix(string(body), want) {
				t.Errorf("%s, %s over %s: got %q, want %q", server, url, resp.Proto, body, want)
			}
		}
		a, b := s.Edge(0).Addrs(), s.Edge(1).Addrs()
		for _, option := range []string{"send-proxy", "send-proxy-v2"} {
			for _, base := range []string{"http://" + behindHAProxy(t, option, a.HTTP, b.HTTP), "https://" + behindHAProxy(t, option, a.TLS, b.TLS)} {
				for _, http2 := range []bool{false, true} {
					staff, stranger := from(t, "127.0.0.7", http2), from(t, "127.0.0.8", http2)
					for range 2 {
						expect(staff, base+"/staff", "staff")
						expect(stranger, base+"/who", "127.0.0.8")
						expect(stranger, base+"/staff", "403")
					}
				}
			}
		}
		if log := s.Log(); strings.Contains(log, "PROXY") {
			t.Errorf("HAProxy's health checks were taken amiss:\n%s", log)
		}

		direct, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP("127.0.0.8")}}).Dial("tcp", a.HTTP)
		if err != nil {
			t.Fatal(err)
		}
		_, _ = io.WriteString(direct, "PROXY TCP4 127.0.0.7 127.0.0.1 1 80\r\nGET /staff HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n")
		if reply, _ := io.ReadAll(direct); !strings.HasPrefix(string(reply), "HTTP/1.1 400") {
			t.Errorf("an untrusted sender's header got %q", reply)
		}
		direct.Close()
	}
}

func TestNginxOnAUnixSocket(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	runWith(t, strings.ReplaceAll(`daemon off; master_process off; pid DIR/pid; events {}
http {
  access_log off;
  client_body_temp_path DIR; proxy_temp_path DIR; fastcgi_temp_path DIR; uwsgi_temp_path DIR; scgi_temp_path DIR;
  server {
    listen unix:DIR/1; listen unix:DIR/2 http2;
    keepalive_requests 5;
    root DIR; expires 1h;
    location /site/echo { return 200 "$server_protocol $request_uri $http_x_secret"; }
  }
}`, "DIR", dir), nil, "nginx", "-e", "stderr", "-c")
	film := noise(3 << 20)
	if err := os.MkdirAll(dir+"/site/files/folder", 0o700); err != nil || os.WriteFile(dir+"/site/files/film", []byte(film), 0o600) != nil {
		t.Fatal("writing nginx's files failed")
	}
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: routed(t, strings.ReplaceAll(`request_headers: {X-Secret: ours}
sites: [{hosts: one.test, origins: 'unix:DIR/1:/site'}, {hosts: two.test, origins: 'h2c://unix:DIR/2:/site'}]`, "DIR", dir))})
	s.Await("nginx listens", func() bool {
		conn, err := net.Dial("unix", dir+"/2")
		return err == nil && conn.Close() == nil
	})
	for host, protocol := range map[string]string{"one.test": "HTTP/1.1", "two.test": "HTTP/2.0"} {
		for i := range 24 { // nginx ends several connections meanwhile.
			client, target := s.Via(s.Edge(i%2), scenario.HTTP2), fmt.Sprint("/echo?", i)
			client.Get(target, "Host: "+host).Expect(200, protocol+" /site"+target+" ours")
			client.Get(target, "Host: "+host).ExpectCache("hit")
			client.Do(http.MethodPost, target, strings.NewReader("x"), "Host: "+host).ExpectStatus(200)
		}
		s.Get("/files/film", "Host: "+host, "Range: bytes=2000000-").Expect(206, film[2000000:])
		s.Via(s.Edge(1), scenario.HTTP1).Get("/files/film", "Host: "+host).Expect(200, film)
		s.Get("/files/folder", "Host: "+host).ExpectStatus(301).ExpectHeader("Location", "http://"+host+"/files/folder/")
		s.Get("/../conf", "Host: "+host).ExpectStatus(404)
	}
}
