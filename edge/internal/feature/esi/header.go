package esi

import (
	"iter"
	"maps"
	"net/http"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// Capability is the Surrogate-Capability that asks an origin for ESI.
const Capability = httpcache.SurrogateName + `="ESI/1.0"`

// MayHaveMarkup reports whether a response is to be parsed: HTML, since Magento does not announce its ESI, or
// anything that does announce it.
func MayHaveMarkup(response httpcache.Fields) bool {
	return httpcache.MediaType(httpcache.Value(response, "Content-Type")) == "text/html" || Announced(response)
}

// Announced reports whether a response says that it has ESI.
func Announced(response httpcache.Fields) bool {
	return httpcache.AsksProcessing(response, "ESI/1.0")
}

// OfShell reports whether a field describes a shell, and would be wrong of the page that is made from it.
func OfShell(name string) bool {
	switch name {
	case "Etag", "Last-Modified", "Content-Length", "Content-Encoding", "Content-Range", "Accept-Ranges", "Trailer",
		"Content-Digest", "Repr-Digest", "Digest", "Content-Md5", "Expires", "Pragma", "Surrogate-Control":
		return true
	}
	return strings.HasSuffix(name, "Cache-Control")
}

// The Cache-Control of a page. No purge of a fragment reaches a cache downstream, so none may use a page twice.
const (
	// Shared is for a page whose shell and fragments all came from the cache.
	Shared = "no-cache"
	// Private is for any other, whose header leaves before its fragments have said whom they are for.
	Private = "private, no-store"
)

// PageFields yields the fields that a page has in place of those of its shell.
func PageFields(shell httpcache.Fields, cacheControl string, gzip bool) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		varies := httpcache.HasMember(httpcache.Value(shell, "Vary"), "Accept-Encoding")
		_ = yield("Cache-Control", cacheControl) && (varies || yield("Vary", "Accept-Encoding")) && gzip && yield("Content-Encoding", "gzip")
	}
}

// Describe turns a shell's header into that of its page.
func Describe(h http.Header, cacheControl string, gzip bool) {
	maps.DeleteFunc(h, func(name string, _ []string) bool { return OfShell(name) })
	for name, value := range PageFields(httpcache.Header(h), cacheControl, gzip) {
		h.Add(name, value)
	}
}
