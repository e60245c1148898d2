package esi

import (
	"maps"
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

// inherit returns the header of a fragment's request.
func inherit(page http.Header, foreign bool) http.Header {
	header := page.Clone()
	maps.DeleteFunc(header, func(name string, _ []string) bool { return !inherits(name, foreign) })
	return header
}

// inherited is inherit without the copying.
type inherited struct {
	page    httpcache.Fields
	foreign bool
}

func (i *inherited) Field(name string) (string, bool) {
	if !inherits(name, i.foreign) {
		return "", false
	}
	return i.page.Field(name)
}
