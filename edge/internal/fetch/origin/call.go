package origin

import (
	"context"
	"io"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// callPatience is for how many times origin_timeout a gRPC call may be silent both ways before its header. Any client
// can say that a request is one, so there has to be an end.
const callPatience = 60

// isCall reports whether a request is a gRPC call, whose server sends its header only with its first message.
func isCall(req *http.Request) bool {
	return req.Method == http.MethodPost && httpcache.IsGRPC(httpcache.Header(req.Header))
}

// checkCall runs after each origin_timeout in which a call has got no header.
func (s *stream) checkCall(frozen func() bool) {
	stalled := frozen()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.answered {
		return
	}
	if s.silences++; !stalled && s.silences < callPatience {
		s.check.Reset(s.timeout)
		return
	}
	if !stalled && s.request != nil && !s.uploaded { // The origin may be waiting for the client.
		s.request.err.Store(new(os.ErrDeadlineExceeded))
	}
	s.cancel(errStalled)
}

// frozen tells a stopped origin from a quiet one by whether it greets a new connection, since a link may not ping.
// An answer holds for one origin_timeout.
func (l *link) frozen(to *endpoint) bool {
	l.checking.Lock()
	defer l.checking.Unlock()
	if time.Since(l.checked) >= to.timeout {
		alone := *to
		alone.key = "" // which no request looks for
		other, err := l.links.dial(context.Background(), &alone, 0)
		if err == nil {
			other.conn.close()
		}
		// One that refuses may be finishing its calls before it stops.
		l.wasFrozen, l.checked = IsTimeout(err) || err == nil && !other.greeted, time.Now()
	}
	return l.wasFrozen
}

// interruptible returns a body whose Close ends a read that is waiting. The transport reports a reset or a lost
// connection only after that read, which a quiet client would put off.
func interruptible(body io.Reader) io.ReadCloser {
	r, w := io.Pipe()
	return lazyPipe{r, sync.OnceFunc(func() {
		go func() {
			_, err := io.CopyBuffer(w, body, make([]byte, 16<<10))
			w.CloseWithError(err)
		}()
	})}
}

// A lazyPipe is fed from its first read on, so a call that never left can still go to another origin.
type lazyPipe struct {
	*io.PipeReader
	feed func()
}

func (p lazyPipe) Read(b []byte) (int, error) {
	p.feed()
	return p.PipeReader.Read(b)
}
