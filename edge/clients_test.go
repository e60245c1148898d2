//go:build browser

package edge_test

import (
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// Go's own client shares code, and so mistakes, with the servers. These programs share none.
func TestIndependentClients(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{})
	body := strings.Repeat("0123456789abcdefg", 50_000)
	s.Origin.Reply("/a", body, "Cache-Control: max-age=600")
	s.Origin.Handle("/echo", func(w http.ResponseWriter, r *http.Request) {
		sent, _ := io.ReadAll(r.Body)
		_, _ = w.Write(sent)
	})
	dir := t.TempDir()
	upload := filepath.Join(dir, "upload")
	if err := os.WriteFile(upload, []byte(body), 0o600); err != nil {
		t.Fatal(err)
	}
	run := func(command string, args ...string) string {
		words := append(strings.Fields(command), args...)
		output, err := exec.CommandContext(t.Context(), words[0], words[1:]...).Output()
		if err != nil {
			t.Errorf("%s: %v", words, err)
		}
		return string(output)
	}

	const curl = "curl --disable --silent --fail --insecure --noproxy * "
	plain, secure := "http://"+s.Edge(0).Addrs().HTTP, "https://"+s.Edge(0).Addrs().TLS
	for _, client := range []struct{ command, base, upload string }{
		{curl + "--http1.1", plain, "--data-binary @"},
		{curl + "--http1.1", secure, "--data-binary @"},
		{curl + "--http2-prior-knowledge", plain, "--data-binary @"},
		{curl + "--http2", secure, "--data-binary @"},
		{"nghttp", plain, "--data="},
		{"nghttp --no-verify-peer --window-bits=10 --header-table-size=0 --padding=100 --continuation", secure, "--data="},
	} {
		for _, round := range []string{"first", "second"} {
			if got := run(client.command, client.base+"/a"); got != body {
				t.Errorf("%s %s, %s request: got %d bytes", client.command, client.base, round, len(got))
			}
			s.AwaitNoFills()
		}
		if got := run(client.command+" "+client.upload+upload, client.base+"/echo"); got != body {
			t.Errorf("%s %s, upload: got %d bytes back", client.command, client.base, len(got))
		}
	}
	// Only a connection's later requests take the shortcut of HTTP/1.1.
	for _, base := range []string{plain, secure} {
		if got := run(curl+"--http1.1", base+"/a", base+"/a", base+"/a"); got != body+body+body {
			t.Errorf("curl %s, three on one connection: got %d bytes", base, len(got))
		}
	}
	host, port, _ := net.SplitHostPort(s.Edge(0).Addrs().TLS)
	run("gtlsclient --quiet --exit-on-all-streams-close", "--download="+dir, host, port, secure+"/a")
	if got, err := os.ReadFile(filepath.Join(dir, "a")); string(got) != body {
		t.Errorf("gtlsclient: got %d bytes, %v", len(got), err)
	}
	s.Origin.ExpectCount("/a", 2) // once for each scheme
}
