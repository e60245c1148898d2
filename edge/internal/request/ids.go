package request

import (
	"crypto/rand"
	"encoding/hex"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// IDField names one request to the origin, and is never part of a stored response.
const IDField = "X-Request-Id"

const maxIDLength = 128

// ClientsID returns the ID that the client has given its request, if that is sane: short, on one line, and of the
// characters that generators of IDs use. It allocates nothing.
func (q *Request) ClientsID() string {
	id := httpcache.Value(q.Fields, IDField)
	if len(id) > maxIDLength || strings.ContainsFunc(id, func(c rune) bool {
		return (c < '0' || c > '9') && (c|0x20 < 'a' || c|0x20 > 'z') && !strings.ContainsRune("-_.:=+/@", c)
	}) {
		return ""
	}
	return id
}

// IDForOrigin returns the client's ID, or else a new one.
func (q *Request) IDForOrigin() string {
	if id := q.ClientsID(); id != "" {
		return id
	}
	var random [16]byte
	rand.Read(random[:])
	return hex.EncodeToString(random[:])
}

// TraceID returns that of a valid traceparent (W3C Trace Context §3.2), or "". It allocates nothing.
func (q *Request) TraceID() string {
	const length = len("00-") + 32 + len("-") + 16 + len("-00")
	field := httpcache.Value(q.Fields, "Traceparent")
	// A later version may add fields.
	if len(field) < length || len(field) > length && (field[:2] == "00" || field[length] != '-') || field[:2] == "ff" {
		return ""
	}
	for i := range length {
		c, wantDash := field[i], i == 2 || i == 35 || i == 52
		if isHex := '0' <= c && c <= '9' || 'a' <= c && c <= 'f'; wantDash && c != '-' || !wantDash && !isHex {
			return ""
		}
	}
	if trace, parent := field[3:35], field[36:52]; strings.Trim(trace, "0") != "" && strings.Trim(parent, "0") != "" {
		return trace
	}
	return ""
}
