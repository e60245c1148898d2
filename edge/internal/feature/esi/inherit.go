package esi

import (
	"net/http"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// inherits reports whether a field of a page's request is sent for its fragments too. Another site gets only
// what cannot be a credential.
func inherits(name string, foreign bool) bool {
	switch name {
	case "Accept", "Accept-Language", "User-Agent", "Cdn-Loop", "Via":
		return true
	case "Range", "Accept-Encoding", "Expect", "Upgrade", "Connection", "Te", "Trailer", "Transfer-Encoding":
		return false
	}
	return !foreign && !strings.HasPrefix(name, "If-") && !strings.HasPrefix(name, "Content-") && !strings.Contains(name, "-Method")
}

// Inherit returns the header of a fragment's request.
func Inherit(page http.Header, foreign bool) http.Header {
	header := page.Clone()
	for name := range header {
		if !inherits(name, foreign) {
			delete(header, name)
		}
	}
	return header
}

// Inherited is Inherit without the copying.
type Inherited struct {
	Page    httpcache.Fields
	Foreign bool
}

// Field implements httpcache.Fields.
func (i *Inherited) Field(name string) (string, bool) {
	if !inherits(name, i.Foreign) {
		return "", false
	}
	return i.Page.Field(name)
}
