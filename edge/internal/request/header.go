package request

import (
	"maps"
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// Header is the header section of a response, as net/http or a connection's loop keeps it. Names are canonical.
type Header interface {
	httpcache.Fields
	Add(name, value string)
	Del(name string)
	DeleteFunc(func(name string) bool)
	// Buffer returns room in which to build the value for the next AddBytes.
	Buffer() []byte
	AddBytes(name string, value []byte)
}

// HeaderMap is the Header of net/http. The two fields that every hit gets take no slices of their own.
type HeaderMap struct {
	httpcache.Header
	buffer [96]byte
	lines  [2]string
	used   int
}

// HeaderOf returns a Header that changes h.
func HeaderOf(h http.Header) *HeaderMap { return &HeaderMap{Header: httpcache.Header(h)} }

// Add implements Header.
func (m *HeaderMap) Add(name, value string) {
	lines := m.Header[name]
	if lines == nil && m.used < len(m.lines) {
		lines, m.used = m.lines[m.used:m.used:m.used+1], m.used+1
	}
	m.Header[name] = append(lines, value)
}

// Del implements Header.
func (m *HeaderMap) Del(name string) { delete(m.Header, name) }

// DeleteFunc implements Header.
func (m *HeaderMap) DeleteFunc(unwanted func(name string) bool) {
	maps.DeleteFunc(m.Header, func(name string, _ []string) bool { return unwanted(name) })
}

// Buffer implements Header.
func (m *HeaderMap) Buffer() []byte { return m.buffer[:0] }

// AddBytes implements Header.
func (m *HeaderMap) AddBytes(name string, value []byte) { m.Add(name, string(value)) }

// SetBrowserTTL gives a stored response the rule's lifetime for browsers, if that applies.
func (q *Request) SetBrowserTTL(h Header) {
	if q.Rule.BrowserTTL == nil || httpcache.ForbidsSharing(h) {
		return
	}
	h.Del("Cache-Control")
	h.Del("Expires")
	if *q.Rule.BrowserTTL > 0 {
		h.Del("Age") // A browser would take it off the lifetime.
	}
	h.AddBytes("Cache-Control", httpcache.AppendLifetime(h.Buffer(), *q.Rule.BrowserTTL))
}

// Rewrite removes and sets the fields that the rule says to, in a response to the client.
func (q *Request) Rewrite(h Header) {
	for _, name := range q.Rule.RemoveHeaders {
		h.Del(name)
	}
	for name, value := range q.Rule.SetHeaders {
		h.Del(name)
		h.Add(name, value)
	}
}
