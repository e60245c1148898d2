package client

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"math"
	"time"
)

// Protocol is a version of HTTP.
type Protocol string

// The protocols that the client speaks.
const (
	HTTP1 Protocol = "h1"
	HTTP2 Protocol = "h2"
	HTTP3 Protocol = "h3"
)

// Mode is how the requests of a view find their edges.
type Mode string

const (
	// Entry sends a whole view through one target, the next one for each view,
	// as for a browser behind a load balancer.
	Entry Mode = "entry"
	// Random is Entry with a target drawn at random for each view.
	Random Mode = "random"
	// Direct asks that target for the page's plan and requests each object
	// from its holder. The edges must have plans turned on.
	Direct Mode = "direct"
)

// Options describe a run.
type Options struct {
	// Targets are the only addresses dialled: host:port, with http:// or
	// https:// in front unless the client is to find out. A host name stands
	// for all its addresses, and is looked up again every second.
	Targets []string
	// Protocol defaults to HTTP2, and Mode to Entry.
	Protocol Protocol
	Mode     Mode
	// Roots, if set, must vouch for the targets' certificates. Otherwise any
	// certificate passes: the client sends no secret and checks every body.
	Roots *x509.CertPool

	// Views and Duration end the run, whichever comes first; 0 is no limit.
	Views    int
	Duration time.Duration
	// Theta and Seed pick the pages, as in pageset.NewZipf.
	Theta float64
	Seed  uint64
	// First is the view of that draw to begin with, to go on from an earlier run.
	First int
	// Rate starts this many views a second, and a view's time counts from when
	// it was due. At 0, each view starts when another ends.
	Rate float64
	// Concurrency is the most views under way: by default 4, or 256 at a Rate.
	Concurrency int
	// Timeout is the longest a view may take, by default 30 s.
	Timeout time.Duration
	// Wait is how long the targets get to come up before the run.
	Wait time.Duration

	// OnView, if set, is called after each view, by many goroutines.
	OnView func()
	// OnInterval gets the result of each Interval alone, if both are set.
	Interval   time.Duration
	OnInterval func(Result)
}

// Validate reports whether Run accepts the options.
func (o Options) Validate() error {
	o = o.withDefaults()
	switch {
	case o.Protocol != HTTP1 && o.Protocol != HTTP2 && o.Protocol != HTTP3:
		return fmt.Errorf("unknown protocol %q (choose from h1, h2, h3)", o.Protocol)
	case o.Mode != Entry && o.Mode != Random && o.Mode != Direct:
		return fmt.Errorf("unknown mode %q (choose from entry, random, direct)", o.Mode)
	case len(o.Targets) == 0:
		return errors.New("no target")
	}
	for _, number := range []struct {
		name  string
		value float64
	}{
		{"views", float64(o.Views)}, {"first", float64(o.First)}, {"duration", o.Duration.Seconds()}, {"theta", o.Theta},
		{"rate", o.Rate}, {"concurrency", float64(o.Concurrency)}, {"timeout", o.Timeout.Seconds()},
		{"wait", o.Wait.Seconds()}, {"interval", o.Interval.Seconds()},
	} {
		if !(number.value >= 0) || math.IsInf(number.value, 1) {
			return fmt.Errorf("%s is %v, want 0 or more", number.name, number.value)
		}
	}
	_, err := parseTargets(o.Targets, o.Protocol)
	return err
}

func (o Options) withDefaults() Options {
	o.Protocol = cmp.Or(o.Protocol, HTTP2)
	o.Mode = cmp.Or(o.Mode, Entry)
	o.Timeout = cmp.Or(o.Timeout, 30*time.Second)
	if o.Rate > 0 {
		o.Concurrency = cmp.Or(o.Concurrency, 256)
	}
	o.Concurrency = cmp.Or(o.Concurrency, 4)
	return o
}
