// Package fastpath is how Covey's own HTTP/1.1 and HTTP/2 servers offer a request
// to the cache before they build an http.Request for it.
package fastpath

import (
	"log/slog"
	"net/http"
	"runtime/debug"
	"slices"
	"strings"
	"unsafe"
)

// Func answers a request that has no body, or reports false to leave it to the
// http.Handler. It runs on the connection's loop, and so must not block.
type Func func(*Request, *Response) bool

// Try calls f. A panic in it is logged, and leaves the request to the handler.
func (f Func) Try(r *Request, w *Response, log *slog.Logger) bool {
	defer func() { LogPanic(log, recover()) }()
	return f != nil && f(r, w)
}

// LogPanic reports a recovered panic, unless there was none or it only aborted
// a response.
func LogPanic(log *slog.Logger, cause any) {
	if cause != nil && cause != http.ErrAbortHandler { //nolint:errorlint // net/http compares it in the same way
		log.Error("panic while serving a request", "panic", cause, "stack", string(debug.Stack()))
	}
}

// Field is a line of a header section.
type Field struct{ Name, Value string }

// Request is a well-formed request. It is reused for the connection's next one,
// but its strings may be kept.
type Request struct {
	Method, Authority, Path string
	// Fields have their names in any case.
	Fields []Field

	// These are the connection's.
	Protocol, RemoteAddr string
	TLS                  bool
}

// keptFields keeps one huge request from enlarging an idle connection for good.
const keptFields = 64

// Clear readies r for the connection's next request.
func (r *Request) Clear() {
	r.Method, r.Authority, r.Path = "", "", ""
	clear(r.Fields)
	if r.Fields = r.Fields[:0]; cap(r.Fields) > keptFields {
		r.Fields = nil
	}
}

// Field returns the named header field, with its lines combined.
func (r *Request) Field(name string) (value string, found bool) {
	for i := range r.Fields {
		if f := &r.Fields[i]; f.Is(name) {
			if found {
				return r.combined(name), true
			}
			value, found = f.Value, true
		}
	}
	return value, found
}

// Is reports whether f has the name, in any case.
func (f *Field) Is(name string) bool {
	return len(f.Name) == len(name) && strings.EqualFold(f.Name, name)
}

func (r *Request) combined(name string) string {
	var values []string
	for _, f := range r.Fields {
		if f.Is(name) {
			values = append(values, f.Value)
		}
	}
	if strings.EqualFold(name, "Cookie") {
		return strings.Join(values, "; ")
	}
	return strings.Join(values, ", ")
}

// Response is a whole response, filled in by a Func.
type Response struct {
	Status int
	// Fields last until Clear, and must be copied to be kept.
	Fields []Field
	// Body is not copied, and must not change until its owner is released. It is empty for HEAD.
	Body []byte
	// Owner, if set, is released once Body is no longer needed: by Clear, unless
	// the server has taken it away to release it later.
	Owner Owner
	// AltSvc starts as the server's, and is sent unless it is empty.
	AltSvc string
	// State is the Func's own, and lasts as long as the connection.
	State any

	values []byte // backs the values given to AddBytes
}

// Owner is a reference that keeps a body's memory from being used again.
type Owner interface{ Release() }

// Add appends a header field, whose name is canonical and whose value is valid.
func (r *Response) Add(name, value string) {
	if !ConnectionSpecific(name) {
		r.Fields = append(r.Fields, Field{name, value})
	}
}

// Buffer returns room in which to build a value for AddBytes.
func (r *Response) Buffer() []byte { return r.values[len(r.values):] }

// AddBytes is Add for a value in a buffer that the caller will reuse.
func (r *Response) AddBytes(name string, value []byte) { r.Add(name, r.keep(value)) }

func (r *Response) keep(value []byte) string {
	start := len(r.values)
	r.values = append(r.values, value...)
	return unsafe.String(unsafe.SliceData(r.values[start:]), len(value))
}

// Field returns the field of a canonical name, with its lines combined.
func (r *Response) Field(name string) (value string, found bool) {
	for i := range r.Fields {
		if f := &r.Fields[i]; f.Name == name {
			if found {
				value = r.keep(append(append(append(r.Buffer(), value...), ", "...), f.Value...))
			} else {
				value, found = f.Value, true
			}
		}
	}
	return value, found
}

// Del removes the field of a canonical name, also if it is the server's Alt-Svc.
func (r *Response) Del(name string) {
	if name == "Alt-Svc" {
		r.AltSvc = ""
	}
	r.DeleteFunc(func(other string) bool { return other == name })
}

// DeleteFunc removes the fields whose names are unwanted.
func (r *Response) DeleteFunc(unwanted func(name string) bool) {
	r.Fields = slices.DeleteFunc(r.Fields, func(f Field) bool { return unwanted(f.Name) })
}

// Clear readies r for the connection's next response.
func (r *Response) Clear() {
	if r.Owner != nil {
		r.Owner.Release()
	}
	clear(r.Fields)
	*r = Response{State: r.State, Fields: r.Fields[:0], values: r.values[:0]}
}

// ConnectionSpecific reports whether a canonical field name is the server's to send.
func ConnectionSpecific(name string) bool {
	switch name {
	case "Connection", "Keep-Alive", "Proxy-Connection", "Transfer-Encoding", "Upgrade":
		return true
	}
	return false
}
