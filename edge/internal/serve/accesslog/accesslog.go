// Package accesslog writes one line of JSON for each request, without ever
// making a request wait for the disk.
package accesslog

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/covey-cdn/covey/internal/wait"
)

const (
	// maxBatch bounds the batch being gathered, and so the one being written.
	maxBatch      = 1 << 20
	fullBatch     = 64 << 10
	flushInterval = 200 * time.Millisecond
	closeTimeout  = 5 * time.Second
)

// Log is an open access log. It is safe for concurrent use.
type Log struct {
	open    func() (io.WriteCloser, error)
	log     *slog.Logger
	dropped prometheus.Counter

	mu       sync.Mutex
	pending  []byte
	reopened io.WriteCloser // the file to switch to before the next batch

	full chan struct{}
	stop context.CancelFunc
	done chan struct{}

	// These belong to the writing goroutine.
	out           io.WriteCloser
	spare         []byte
	failing, torn bool
}

// Open appends to the file at path, or writes to standard output for "-".
func Open(path string, log *slog.Logger, metrics prometheus.Registerer) (*Log, error) {
	flags := os.O_WRONLY | os.O_CREATE | os.O_APPEND
	return start(func() (io.WriteCloser, error) {
		if path == "-" {
			return keptOpen{os.Stdout}, nil
		}
		file, err := os.OpenFile(path, flags, 0o640)
		if err == nil {
			if info, err := file.Stat(); err == nil && info.Mode()&os.ModeNamedPipe != 0 {
				flags |= syscall.O_NONBLOCK // A reload must not wait for a reader that has gone.
			}
		}
		return file, err
	}, log, metrics)
}

type keptOpen struct{ io.Writer }

func (keptOpen) Close() error { return nil }

func start(open func() (io.WriteCloser, error), log *slog.Logger, metrics prometheus.Registerer) (*Log, error) {
	out, err := open()
	if err != nil {
		return nil, fmt.Errorf("access_log: %w", err)
	}
	l := &Log{open: open, log: log, out: out, full: make(chan struct{}, 1), done: make(chan struct{})}
	l.dropped = promauto.With(metrics).NewCounter(prometheus.CounterOpts{
		Name: "covey_access_log_dropped_total", Help: "Access log lines lost to a slow or failing file.",
	})
	ctx, stop := context.WithCancel(context.Background())
	l.stop = stop
	go l.run(ctx)
	return l, nil
}

// Write queues a line, or counts it as dropped if the file is too far behind.
func (l *Log) Write(line *Line) {
	var room [768]byte
	text := line.AppendTo(room[:0])
	l.mu.Lock()
	size := len(l.pending) + len(text)
	if size <= maxBatch {
		l.pending = append(l.pending, text...)
	}
	l.mu.Unlock()
	if size > maxBatch {
		l.dropped.Inc()
	} else if size >= fullBatch {
		wait.Signal(l.full)
	}
}

// Reopen opens the path again, after rotation. If it cannot, lines go on to
// the old file.
func (l *Log) Reopen() {
	out, err := l.open()
	if err != nil {
		l.log.Warn("cannot reopen the access log; writing on to the old file", "error", err)
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.reopened != nil {
		l.reopened.Close()
	}
	l.reopened = out
}

// Close writes what is queued, unless the file is stuck.
func (l *Log) Close() {
	l.stop()
	select {
	case <-l.done:
	case <-time.After(closeTimeout):
		l.log.Warn("the access log is stuck; its last lines are lost")
	}
}

func (l *Log) run(ctx context.Context) {
	defer close(l.done)
	ticker := time.NewTicker(flushInterval)
	defer ticker.Stop()
	for closing := false; !closing; l.flush() {
		select {
		case <-ticker.C:
		case <-l.full:
		case <-ctx.Done():
			closing = true
		}
	}
	l.out.Close()
}

func (l *Log) flush() {
	l.mu.Lock()
	batch, reopened := l.pending, l.reopened
	l.pending, l.spare, l.reopened = l.spare[:0], batch, nil
	l.mu.Unlock()
	if reopened != nil {
		l.out.Close()
		l.out = reopened
	}
	if len(batch) == 0 {
		return
	}
	// Half a line, left by a full disk, must not spoil the next one.
	if l.torn {
		_, err := l.out.Write([]byte{'\n'})
		l.torn = err != nil
	}
	n, err := l.out.Write(batch)
	if err != nil {
		l.torn = l.torn || n > 0 && batch[n-1] != '\n'
		l.dropped.Add(float64(bytes.Count(batch[n:], []byte{'\n'})))
		if !l.failing {
			l.log.Warn("cannot write the access log; lines are being dropped", "error", err)
		}
	}
	l.failing = err != nil
}
