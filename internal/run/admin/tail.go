package admin

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/survey"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	// maxTailBacklog bounds the lines that wait for one reader, in bytes.
	maxTailBacklog = 2 << 20
	// tailStall is how long a reader may take nothing before it loses its place among the edges' watchers.
	tailStall = time.Hour
)

// tail gathers what the edges send for one reader. It never makes them wait: if the reader is behind, it drops lines.
type tail struct {
	in   *api.TailRequest
	node Node

	mu      sync.Mutex
	backlog bytes.Buffer
	due     chan struct{}
	// following has the edges to which a call is under way, and troubled the edges and regions that are known to be missing.
	following, troubled map[[2]string]bool

	sampled, dropped atomic.Uint64
}

func serveTail(w http.ResponseWriter, r *http.Request, node Node) {
	in, err := readTailQuery(r.URL.Query())
	if err != nil {
		writeError(w, http.StatusBadRequest, err.Error())
		return
	}
	t := &tail{in: in, node: node, due: make(chan struct{}, 1), following: map[[2]string]bool{}, troubled: map[[2]string]bool{}}
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	go t.followAll(ctx)

	w.Header().Set("Content-Type", "application/x-ndjson")
	w.Header().Set(apiHeader, "v1")
	out := http.NewResponseController(w)
	for err == nil {
		_ = out.SetWriteDeadline(time.Now().Add(tailStall)) // If it cannot be set, the server's own holds.
		if _, err = w.Write(t.take()); err == nil {
			err = out.Flush()
		}
		if err == nil {
			err = wait.On(ctx, t.due)
		}
	}
}

func (t *tail) take() []byte {
	t.mu.Lock()
	defer t.mu.Unlock()
	lines := t.backlog.Bytes()
	t.backlog = bytes.Buffer{}
	return lines
}

// tell reports whether there was room for an event. Those that are no request have some more.
func (t *tail) tell(event TailEvent) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if waiting := t.backlog.Len(); waiting > 2*maxTailBacklog || waiting > maxTailBacklog && event.Event == TailRequest {
		return false
	}
	encoder := json.NewEncoder(&t.backlog)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(event) // It holds nothing that JSON cannot.
	wait.Signal(t.due)
	return true
}

// followAll looks for edges to follow once a second, which finds those that join and those that return.
func (t *tail) followAll(ctx context.Context) {
	go t.keepTellingLosses(ctx)
	for more := true; more; more = wait.For(ctx, time.Second) == nil {
		edges, unlisted := survey.List(ctx, t.node.Edges())
		present := map[[2]string]bool{}
		for _, region := range unlisted {
			present[[2]string{region.Region}] = true
			t.noteTrouble(region.Edge, region.Err)
		}
		t.mu.Lock()
		for _, e := range edges {
			key := [2]string{e.Region, e.ID}
			if present[key] = true; !t.following[key] {
				t.following[key] = true
				go t.follow(ctx, e)
			}
		}
		for key := range t.troubled {
			if !present[key] {
				delete(t.troubled, key)
			}
		}
		t.mu.Unlock()
	}
}

// noteTrouble tells of an edge's or a region's trouble once, however long it lasts. A nil error ends it.
func (t *tail) noteTrouble(e survey.Edge, err error) {
	key := [2]string{e.Region, e.ID}
	t.mu.Lock()
	told := t.troubled[key]
	t.troubled[key] = err != nil
	t.mu.Unlock()
	if err != nil && !told {
		t.tell(TailEvent{Event: TailMissing, Region: e.Region, Edge: e.ID, Error: err.Error()})
	}
}

func (t *tail) follow(ctx context.Context, e survey.Edge) {
	begun := false
	err := survey.Receive(ctx, func(ctx context.Context) (grpc.ServerStreamingClient[api.TailResponse], error) {
		return api.NewTailServiceClient(e.Conn).Tail(ctx, t.in)
	}, func(out *api.TailResponse) error {
		if !begun {
			begun = true
			t.noteTrouble(e, nil)
			t.tell(TailEvent{Event: TailFollowing, Region: e.Region, Edge: e.ID})
		}
		t.sampled.Add(out.Skipped)
		for line := range bytes.Lines(out.Lines) {
			event := TailEvent{Event: TailRequest, Region: e.Region, Edge: e.ID, Request: new(Request)}
			if err := json.Unmarshal(line, event.Request); err != nil {
				return fmt.Errorf("it sent a line that cannot be read: %w", err)
			}
			if !t.tell(event) {
				t.dropped.Add(1)
			}
		}
		return nil
	})
	if status.Code(err) == codes.InvalidArgument {
		t.tell(TailEvent{Event: TailRefused, Region: e.Region, Edge: e.ID, Error: status.Convert(err).Message()})
		return
	}
	t.noteTrouble(e, cmp.Or(err, errors.New("it has ended the stream")))
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.following, [2]string{e.Region, e.ID})
}

// keepTellingLosses says each second how many requests have been left out, once the reader can be told.
func (t *tail) keepTellingLosses(ctx context.Context) {
	for range wait.Ticks(ctx, time.Second) {
		t.mu.Lock()
		behind := t.backlog.Len() > maxTailBacklog
		t.mu.Unlock()
		for event, count := range map[string]*atomic.Uint64{TailSampled: &t.sampled, TailDropped: &t.dropped} {
			if n := count.Load(); n > 0 && !behind && t.tell(TailEvent{Event: event, Skipped: n}) {
				count.Add(-n)
			}
		}
	}
}
