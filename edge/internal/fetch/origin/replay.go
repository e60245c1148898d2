package origin

import (
	"sync"
	"sync/atomic"
)

// maxReplay is how much of a body may have been read for it still to be sent again.
const maxReplay = 32 << 10

// replay keeps the start of a body for a second stream, since the transport sends it before a refusal can arrive.
// A nil one is a request without a body.
type replay struct {
	body *requestBody
	// spent is set once what is read is no longer kept.
	spent atomic.Bool

	reading sync.Mutex // held during a read, which may outlast its stream
	total   int64
	end     error

	mu   sync.Mutex
	kept []byte
}

func newReplay(body *requestBody) *replay {
	if body == nil {
		return nil
	}
	return &replay{body: body}
}

func (r *replay) possible() bool { return r == nil || !r.spent.Load() && !r.body.failed() }

// readAt reads for a stream that has sent so many bytes.
func (r *replay) readAt(p []byte, sent int64) (n int, err error) {
	if n = r.copyKept(p, sent); n > 0 {
		return n, nil
	}
	r.reading.Lock()
	defer r.reading.Unlock()
	switch n = r.copyKept(p, sent); {
	case n > 0:
		return n, nil
	case sent != r.total:
		return 0, errBodyUnwanted
	case r.end != nil:
		return 0, r.end
	}
	if r.total >= maxReplay {
		r.spent.Store(true)
	}
	keeps := !r.spent.Load()
	n, r.end = r.body.read(p)
	r.total += int64(n)
	r.mu.Lock()
	defer r.mu.Unlock()
	if keeps {
		r.kept = append(r.kept, p[:n]...)
	} else {
		r.kept = nil
	}
	return n, r.end
}

func (r *replay) copyKept(p []byte, from int64) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return copy(p, r.kept[min(from, int64(len(r.kept))):])
}
