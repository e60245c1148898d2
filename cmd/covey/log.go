package main

import (
	"bytes"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/covey-cdn/covey/internal/config"
)

const (
	// maxQueuedLog bounds the lines that wait for the log's reader, and so those being written.
	maxQueuedLog = 512 << 10
	// logPatience is how long a process that is ending waits for that reader.
	logPatience = time.Second
)

// serverLog is a server's logger. It never waits for its reader, since requests log, and under locks.
type serverLog struct {
	*slog.Logger
	level slog.LevelVar
	out   io.Writer
	// direct writes to out, and is for the writing goroutine.
	direct *slog.Logger

	mu      sync.Mutex
	queued  []byte
	dropped int
	written chan struct{} // nil unless a goroutine is writing, which closes it
}

func newServerLog(cfg *config.Config, out io.Writer) *serverLog {
	l := &serverLog{out: out}
	l.setLevel(cfg.LogLevel)
	to := func(w io.Writer, level slog.Leveler) *slog.Logger {
		if cfg.LogFormat == "json" {
			return slog.New(slog.NewJSONHandler(w, &slog.HandlerOptions{Level: level}))
		}
		return slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: level}))
	}
	l.Logger, l.direct = to(l, &l.level), to(out, slog.LevelWarn)
	return l
}

func (l *serverLog) setLevel(name string) {
	_ = l.level.UnmarshalText([]byte(name)) // config allows only slog's names
}

// Write queues one line, or drops it.
func (l *serverLog) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.queued)+len(line) > maxQueuedLog {
		l.dropped++
	} else {
		l.queued = append(l.queued, line...)
	}
	if l.written == nil {
		l.written = make(chan struct{})
		go l.writeQueued()
	}
	return len(line), nil
}

func (l *serverLog) writeQueued() {
	for {
		l.mu.Lock()
		lines, dropped := l.queued, l.dropped
		l.queued, l.dropped = nil, 0
		if len(lines)+dropped == 0 {
			close(l.written)
			l.written = nil
			l.mu.Unlock()
			return
		}
		l.mu.Unlock()
		// Line by line, so that those of another process on the same pipe fall between them.
		for line := range bytes.Lines(lines) {
			_, _ = l.out.Write(line) // There is nowhere to report it.
		}
		if dropped > 0 {
			l.direct.Warn("the log's reader fell behind, and lines were dropped", "lines", dropped)
		}
	}
}

// flush waits for the queued lines, unless the reader is stuck.
func (l *serverLog) flush() {
	l.mu.Lock()
	written := l.written
	l.mu.Unlock()
	if written == nil {
		return
	}
	select {
	case <-written:
	case <-time.After(logPatience):
	}
}
