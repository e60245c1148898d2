package main

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

// heldPort binds a free port for TCP and UDP, as a service manager would.
func heldPort(t *testing.T) (addr string, sockets []*os.File) {
	t.Helper()
	for {
		tcp, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			t.Fatal(err)
		}
		stream, _ := tcp.File()
		tcp.Close()
		t.Cleanup(func() { stream.Close() })
		if udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(tcp.Addr().(*net.TCPAddr).AddrPort())); err == nil {
			packets, _ := udp.File()
			udp.Close()
			t.Cleanup(func() { packets.Close() })
			return tcp.Addr().String(), []*os.File{stream, packets}
		}
	}
}

// activate starts a server on sockets by systemd's protocol.
func activate(t *testing.T, sockets []*os.File, args ...string) *node {
	t.Helper()
	cmd := coveyProcess(t, args...)
	cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c", `export LISTEN_PID=$$ LISTEN_FDS=2; exec "$0" "$@"`}, cmd.Args...)
	cmd.ExtraFiles = sockets
	return startProcess(t, cmd)
}

// visit sends requests on new connections until the test ends, and fails it if one
// goes wrong. The function returned waits for some more to be answered.
func visit(t *testing.T, url string) (more func()) {
	var answered atomic.Int64
	var visitors sync.WaitGroup
	for _, h2 := range []bool{false, true} {
		via := &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, ForceAttemptHTTP2: h2, DisableKeepAlives: true}
		visitors.Go(func() {
			for t.Context().Err() == nil && !t.Failed() {
				req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
				resp, err := via.RoundTrip(req)
				if err == nil {
					_, err = io.ReadAll(resp.Body)
					resp.Body.Close()
				}
				if t.Context().Err() == nil && (err != nil || resp.StatusCode != http.StatusOK) {
					t.Errorf("with HTTP/2 %v: %v, %v", h2, resp, err)
				}
				answered.Add(1)
			}
		})
	}
	t.Cleanup(visitors.Wait)
	return func() {
		goal := answered.Load() + 20
		poll(t, "requests are answered", func() bool { return answered.Load() >= goal || t.Failed() })
	}
}

func TestUpgradeInPlaceFailsNoRequest(t *testing.T) {
	t.Parallel()
	dir, origin := t.TempDir(), startCountingOrigin(t, "")
	addr, sockets := heldPort(t)
	file := saveFile(t, dir, "covey.yaml", "origin: "+origin.URL)
	cmd := coveyProcess(t, "serve", "--config", file, "--tls-listen", addr, "--data-dir", dir)
	program := filepath.Join(dir, "covey")
	install := func(target string) {
		t.Helper()
		if err := errors.Join(os.RemoveAll(program), os.Symlink(target, program)); err != nil {
			t.Fatal(err)
		}
	}
	install(cmd.Path)
	cmd.Args[0] = program
	for _, socket := range sockets {
		socket.Close()
	}
	n := startProcess(t, cmd)
	more := visit(t, "https://"+addr)
	more()

	refused := func(cause string) {
		t.Helper()
		n.signal(syscall.SIGUSR2)
		if got := n.await("restart refused").Error; !strings.Contains(got, cause) {
			t.Errorf("refused with %q", got)
		}
	}
	install(file)
	refused("permission denied")
	install(cmd.Path)
	saveFile(t, dir, "covey.yaml", "origen: "+origin.URL)
	refused("did you mean origin?")

	saveFile(t, dir, "covey.yaml", "memory: 64MiB\norigin: "+origin.URL)
	for range 3 {
		n.signal(syscall.SIGUSR2)
		n.logLine = n.await("started")
		more()
	}
	runHere(t, "status", "--admin", n.Admin).expect(t, 0, "ready")
	if got := fetch(t, http.DefaultTransport, "http://"+n.Admin+"/metrics"); !strings.Contains(got.body, "covey_memory_limit_bytes 6.7108864e+07") {
		t.Error("the successor did not take the new memory setting")
	}
	if got := fetch(t, countingTransports(t, new(atomic.Int64))["h3"], "https://"+addr); got.body != " 1" {
		t.Errorf("over HTTP/3, from the disk tier: %+v", got)
	}
}

func TestActivatedSocketsOutlastTheProcess(t *testing.T) {
	t.Parallel()
	addr, sockets := heldPort(t)
	args := []string{"serve", "--origin", startCountingOrigin(t, "").URL, "--tls-listen", addr}
	n := activate(t, sockets, args...)
	more := visit(t, "https://"+addr)
	more()
	n.stop()
	activate(t, sockets, args...)
	more()
}

func TestHTTP3ClientIsToldOfACrash(t *testing.T) {
	t.Parallel()
	for _, source := range [][]string{{"serve", "--data-dir", t.TempDir()}, {"edge", "--secret", "a-cluster-secret-of-some-length"}} {
		addr, sockets := heldPort(t)
		args := append([]string{source[0], "--origin", startCountingOrigin(t, "").URL, "--tls-listen", addr}, source[1:]...)
		n := activate(t, sockets, args...)
		conn, err := quic.DialAddr(t.Context(), addr, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{http3.NextProtoH3}}, nil)
		if err != nil {
			t.Fatal(err)
		}
		client := new(http3.Transport).NewClientConn(conn)
		fetch(t, client, "https://"+addr)
		n.signal(syscall.SIGKILL)
		n.wait()
		activate(t, sockets, args...)
		if stream, err := conn.OpenStream(); err == nil {
			_, _ = stream.Write(make([]byte, 100))
		}
		<-conn.Context().Done()
		if _, reset := errors.AsType[*quic.StatelessResetError](context.Cause(conn.Context())); !reset {
			t.Errorf("%s: the connection ended with %v", source[0], context.Cause(conn.Context()))
		}
	}
}
