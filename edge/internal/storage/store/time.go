package store

import "time"

// Time is an instant in nanoseconds since the Unix epoch. Unlike time.Time it
// holds no pointer, so entries cost the garbage collector less.
type Time int64

var processStart = time.Now()

// Now reads the monotonic clock, so that a step of the system clock cannot put
// a fetch on the wrong side of a purge.
func Now() Time { return Time(processStart.UnixNano()).Add(time.Since(processStart)) }

// Add returns t+d.
func (t Time) Add(d time.Duration) Time { return t + Time(d) }

// Sub returns t-u.
func (t Time) Sub(u Time) time.Duration { return time.Duration(t - u) }

// Std returns t as a time.Time.
func (t Time) Std() time.Time { return time.Unix(0, int64(t)) }
