package main

import (
	"context"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/covey-cdn/covey/internal/wait"
)

// progress shows on standard error how far some work has come: as a bar on a
// terminal, and elsewhere as a line now and then.
type progress struct {
	steps, total atomic.Int64
	bar          *progressbar.ProgressBar
	stop         context.CancelFunc
	stopped      chan struct{}
}

// newProgress starts showing work of total steps, or of unknown length if that
// is 0. Call finish before printing anything else.
func newProgress(cmd *cobra.Command, total int64, label string) *progress {
	showing, stop := context.WithCancel(context.Background())
	p := &progress{stop: stop, stopped: make(chan struct{})}
	p.total.Store(total)
	out, period := cmd.ErrOrStderr(), 3*time.Second
	if file, ok := out.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		length := total
		if total == 0 {
			length = -1
		}
		period = 100 * time.Millisecond
		p.bar = progressbar.NewOptions64(length, progressbar.OptionSetWriter(out), progressbar.OptionSetDescription(label),
			progressbar.OptionSetWidth(20), progressbar.OptionShowCount(), progressbar.OptionSetSpinnerChangeInterval(0))
	}
	go func() {
		defer close(p.stopped)
		for range wait.Ticks(showing, period) {
			switch steps, total := p.steps.Load(), p.total.Load(); {
			case p.bar != nil:
				if total > 0 && total != p.bar.GetMax64() {
					p.bar.ChangeMax64(total)
				}
				_ = p.bar.Set64(steps) // Progress that cannot be shown is no reason to stop.
			case total > 0:
				fmt.Fprintf(out, "%s: %d of %d\n", label, steps, total)
			default:
				fmt.Fprintf(out, "%s: %d\n", label, steps)
			}
		}
	}()
	return p
}

// add counts finished steps. It is safe for concurrent use.
func (p *progress) add(steps int) { p.steps.Add(int64(steps)) }

// set is for work that grows as it is done.
func (p *progress) set(steps, total int64) {
	p.total.Store(total)
	p.steps.Store(steps)
}

// finish removes the display.
func (p *progress) finish() {
	p.stop()
	<-p.stopped
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}
