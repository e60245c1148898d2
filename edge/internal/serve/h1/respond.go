package h1

import (
	"io"
	"net/http"
	"os"
	"strconv"

	"github.com/covey-cdn/covey/internal/socket"
)

const (
	// bodyWithHead is how much of a body is copied, to share the head's write.
	bodyWithHead = 32 << 10
	// encryptedBatch is how much goes through TLS for one write.
	encryptedBatch = 128 << 10
)

// tryHit offers the request just parsed to the hook, and sends its answer.
func (c *Conn) tryHit() (answered bool, err error) {
	s, w := c.server, &c.response
	s.answering.Add(1)
	defer s.answering.Add(-1)
	defer w.Clear()
	if w.AltSvc = s.AltSvc; s.draining.Load() || !s.Hit.Try(&c.request, w, s.Logger) {
		return false, nil
	}
	var out socket.Buffer
	out.Open()
	n := min(len(w.Body), bodyWithHead)
	out.B = append(c.appendHead(out.B), w.Body[:n]...)
	err = c.send(out.B)
	out.Release()
	if err == nil && n < len(w.Body) {
		err = c.send(w.Body[n:])
	}
	return true, err
}

func (c *Conn) appendHead(b []byte) []byte {
	w := &c.response
	b = strconv.AppendInt(append(b, "HTTP/1.1 "...), int64(w.Status), 10)
	b = append(append(append(b, ' '), http.StatusText(w.Status)...), "\r\n"...)
	isHead := c.request.Method == http.MethodHead
	for _, f := range w.Fields {
		if isHead || f.Name != "Content-Length" {
			b = appendField(b, f.Name, f.Value)
		}
	}
	if w.AltSvc != "" {
		b = appendField(b, "Alt-Svc", w.AltSvc)
	}
	// The framing comes from the body itself, whatever a rule has done to the fields.
	if !isHead && w.Status != http.StatusNoContent {
		b = append(strconv.AppendInt(append(b, "Content-Length: "...), int64(len(w.Body)), 10), "\r\n"...)
	}
	return append(b, "\r\n"...)
}

func appendField(b []byte, name, value string) []byte {
	return append(append(append(append(b, name...), ": "...), value...), "\r\n"...)
}

func (c *Conn) send(p []byte) error {
	if !c.request.TLS {
		_, err := c.Write(p)
		return err
	}
	for len(p) > 0 {
		c.sock.Hold()
		n, err := c.Write(p[:min(len(p), encryptedBatch)])
		if err == nil {
			err = c.sock.Flush()
		}
		if err != nil {
			return err
		}
		p = p[n:]
	}
	return nil
}

// ReadFrom lets net/http hand over a body. A section of a file goes by sendfile, unless there is TLS.
func (c *Conn) ReadFrom(r io.Reader) (int64, error) {
	if section, ok := r.(*io.SectionReader); ok && !c.request.TLS {
		source, start, size := section.Outer()
		if f, ok := source.(*os.File); ok {
			read, _ := section.Seek(0, io.SeekCurrent) // It fails only on a bad argument.
			return c.sock.SendFile(f, start+read, size-read)
		}
	}
	return io.Copy(c.Conn, r)
}
