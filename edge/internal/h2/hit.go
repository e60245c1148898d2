package h2

import (
	"unsafe"
)

// HitFunc answers a request that has no body, or reports false to leave it to
// the handler. It runs on the connection's loop, and so must not block.
type HitFunc func(*Request, *Response) bool

// Response is a whole response, filled in by a HitFunc.
type Response struct {
	Status int
	// Body is not copied, and must never change.
	Body []byte
	// AltSvc starts as the server's, and is sent unless it is empty.
	AltSvc string
	// State is the hook's own, and lasts as long as the connection.
	State any

	fields []field
	values []byte // backs the values given to AddBytes
}

// Add appends a header field, whose name is canonical and whose value is valid.
func (r *Response) Add(name, value string) { r.fields = append(r.fields, field{name, value}) }

// AddBytes is Add for a value in a buffer that the caller will reuse.
func (r *Response) AddBytes(name string, value []byte) {
	start := len(r.values)
	r.values = append(r.values, value...)
	// These bytes stay as they are until the fields have been encoded, and the
	// encoder copies what it keeps.
	r.Add(name, unsafe.String(unsafe.SliceData(r.values[start:]), len(value)))
}

func (r *Response) clear() {
	clear(r.fields)
	*r = Response{State: r.State, fields: r.fields[:0], values: r.values[:0]}
}

// smallHit is the largest body that may skip the scheduler.
const smallHit = 2 * maxFrameSize

// tryHit offers the request just read to the hook. It keeps the lock, so that
// no GOAWAY or hang-up comes between taking a request and answering it.
func (c *conn) tryHit() bool {
	if c.cfg.Hit == nil {
		return false
	}
	defer c.hit.clear()
	if c.hit.AltSvc = c.cfg.AltSvc; !c.askHook() {
		return false
	}
	id, body := c.block.streamID, c.hit.Body
	start := c.beginHeaders(id)
	c.out.B = appendStatus(c.out.B, c.hit.Status)
	for _, f := range c.hit.fields {
		if !connectionSpecific(f.name) {
			c.out.B = c.encoder.appendField(c.out.B, f.name, f.value)
		}
	}
	if c.hit.AltSvc != "" {
		c.out.B = c.encoder.appendField(c.out.B, "Alt-Svc", c.hit.AltSvc)
	}
	c.endHeaders(start, len(body) == 0)

	size := int64(len(body))
	if size == 0 || size <= min(smallHit, c.sendWindow, c.streamSendWindow) && len(c.schedule.ready) == 0 && len(c.out.B) < batchSize {
		c.queueData(id, body, true)
		c.earn(creditPerResponse)
	} else {
		c.setPending(c.openStream(), body, true)
	}
	if len(c.out.B) >= batchSize {
		c.flush()
	}
	return true
}

func (c *conn) askHook() bool {
	defer func() { c.logPanic(recover()) }()
	return c.cfg.Hit(&c.request, &c.hit)
}
