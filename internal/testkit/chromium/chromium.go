// Package chromium drives a headless Chromium over its debugging pipe, for
// tests and benchmarks. Every host name leads to one given address, so the
// browser reaches nothing else.
package chromium

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"sync"
	"time"

	"github.com/covey-cdn/covey/internal/wait"
)

// Options say where a browser connects.
type Options struct {
	// Addr is the loopback host:port that every host name and address stands for.
	Addr string
	// Trust, if set, is accepted for any name. Unlike ignoring certificate
	// errors, that leaves the browser's cache working.
	Trust *Certificate
	// HTTP3 is the host:port, as in URLs, to speak HTTP/3 to. Without it, QUIC is off.
	HTTP3 string
}

// Browser is a running Chromium. It is safe for concurrent use.
type Browser struct {
	cmd      *exec.Cmd
	profile  string
	commands *os.File
	output   bytes.Buffer // to be read once ended is closed
	ended    chan struct{}

	mu      sync.Mutex
	lastID  int
	replies map[int]chan message
	loads   map[string]chan struct{} // by session
}

// message is a command, a reply or an event of the DevTools protocol.
type message struct {
	ID      int                       `json:"id,omitzero"`
	Session string                    `json:"sessionId,omitzero"`
	Method  string                    `json:"method,omitzero"`
	Params  json.RawMessage           `json:"params,omitzero"`
	Result  json.RawMessage           `json:"result,omitzero"`
	Error   *struct{ Message string } `json:"error,omitzero"`
}

func (o Options) arguments(profile string) []string {
	args := []string{
		"--headless", "--remote-debugging-pipe", "--user-data-dir=" + profile, "--window-size=1280,800",
		"--host-resolver-rules=MAP * " + o.Addr, "--no-proxy-server",
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-extensions",
		"--disable-default-apps", "--disable-breakpad", "--disable-gpu", "--no-first-run", "--no-pings",
		"--disable-features=OptimizationHints,Translate,MediaRouter,DnsOverHttps,NetworkTimeServiceQuerying," +
			"SpareRendererForSitePerProcess", // Starting a spare would take CPU from the page that is loading.
		"--no-sandbox", // It does not start in a container, and the pages are our own.
	}
	if o.Trust != nil {
		args = append(args, "--ignore-certificate-errors-spki-list="+o.Trust.keyHash)
	}
	if o.HTTP3 == "" {
		return append(args, "--disable-quic", "about:blank")
	}
	return append(args, "--origin-to-force-quic-on="+o.HTTP3, "about:blank")
}

// program prefers the build without a user interface, whose windows would take
// CPU from the pages.
func program() string {
	if shell, err := exec.LookPath("chromium-headless-shell"); err == nil {
		return shell
	}
	return "chromium"
}

// Start runs the Chromium on the PATH with a new profile. Close it afterwards.
func Start(o Options) (*Browser, error) {
	profile, err := os.MkdirTemp("", "covey-chromium-")
	if err != nil {
		return nil, err
	}
	b := &Browser{profile: profile, ended: make(chan struct{}), replies: map[int]chan message{}, loads: map[string]chan struct{}{}}
	theirCommands, commands, err1 := os.Pipe()
	messages, theirMessages, err2 := os.Pipe()
	defer theirCommands.Close()
	defer theirMessages.Close()
	b.commands, b.cmd = commands, exec.Command(program(), o.arguments(profile)...)
	b.cmd.ExtraFiles, b.cmd.Stderr, b.cmd.WaitDelay = []*os.File{theirCommands, theirMessages}, &b.output, time.Second
	if err = errors.Join(err1, err2); err == nil {
		err = b.cmd.Start()
	}
	if err != nil {
		commands.Close()
		messages.Close()
		return nil, errors.Join(fmt.Errorf("starting Chromium: %w", err), os.RemoveAll(profile))
	}
	go b.receive(messages)
	go func() {
		_ = b.cmd.Wait()
		messages.Close()
		close(b.ended)
	}()
	return b, nil
}

// Close ends the browser and removes its profile.
func (b *Browser) Close() {
	b.commands.Close() // Chromium takes that as the order to quit.
	select {
	case <-b.ended:
	case <-time.After(10 * time.Second):
		_ = b.cmd.Process.Kill()
		<-b.ended
	}
	_ = os.RemoveAll(b.profile)
}

func (b *Browser) receive(messages *os.File) {
	for in := bufio.NewReader(messages); ; {
		text, err := in.ReadBytes(0)
		if err != nil {
			return
		}
		var m message
		if json.Unmarshal(text[:len(text)-1], &m) != nil {
			continue
		}
		b.mu.Lock()
		if reply := b.replies[m.ID]; reply != nil {
			reply <- m
		} else if m.Method == "Page.loadEventFired" {
			wait.Signal(b.loads[m.Session])
		}
		b.mu.Unlock()
	}
}

// params are a command's arguments, whose types differ from one to the next.
type params map[string]any

// call sends a command, and decodes its reply into result unless that is nil.
func (b *Browser) call(ctx context.Context, session, method string, arguments params, result any) error {
	encoded, err := json.Marshal(arguments)
	if err != nil {
		return err
	}
	reply := make(chan message, 1)
	b.mu.Lock()
	b.lastID++
	id := b.lastID
	b.replies[id] = reply
	b.mu.Unlock()
	defer func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.replies, id)
	}()
	command, _ := json.Marshal(message{ID: id, Session: session, Method: method, Params: encoded})
	_, _ = b.commands.Write(append(command, 0)) // If the browser has ended, its output tells why.
	select {
	case m := <-reply:
		if m.Error != nil {
			return fmt.Errorf("%s: %s", method, m.Error.Message)
		}
		if result == nil {
			return nil
		}
		return json.Unmarshal(m.Result, result)
	case <-b.ended:
		return fmt.Errorf("%s: Chromium has ended: %s", method, b.output.Bytes())
	case <-ctx.Done():
		return fmt.Errorf("%s: %w", method, ctx.Err())
	}
}
