package main

import (
	"bufio"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
)

func TestReadinessCanBeProbedWithAProxyHeader(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	settings := "origin: " + startCountingOrigin(t, "").URL + "\nproxy_protocol: true\ntrusted_proxies: "
	n := startNode(t, "serve", "--config", saveFile(t, dir, "covey.yaml", settings+"127.0.0.1"))
	expect := func(header, want string) {
		t.Helper()
		conn, err := net.Dial("tcp", n.Admin)
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		_, _ = io.WriteString(conn, header+"GET /readyz HTTP/1.1\r\nHost: edge\r\n\r\n")
		if got, _ := bufio.NewReader(conn).ReadString('\n'); !strings.Contains(got, want) {
			t.Errorf("after %q came %q, want %s", header, got, want)
		}
	}
	const version1 = "PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n"
	for _, header := range []string{"", version1, "PROXY UNKNOWN\r\n", "\r\n\r\n\x00\r\nQUIT\n\x20\x00\x00\x00"} {
		expect(header, "200")
	}
	saveFile(t, dir, "covey.yaml", settings+"192.0.2.0/24")
	n.signal(syscall.SIGHUP)
	n.await("reloaded")
	expect(version1, "400")
}
