package esi

import (
	"net/http"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// Capability is the Surrogate-Capability that asks an origin for ESI.
const Capability = httpcache.SurrogateName + `="ESI/1.0"`

// MayBeShell reports whether a response must be parsed before the request can have it.
func MayBeShell(q *request.Request, response httpcache.Fields) bool {
	return q.Site.ESI && !q.Included && mayHaveMarkup(response)
}

// ExpectsShell is true of a request for HTML, whose conditions and ranges the origin would apply to the shell.
func ExpectsShell(q *request.Request) bool {
	return q.Site.ESI && q.Method == http.MethodGet && !httpcache.ForOriginOnly(q.Fields) &&
		strings.Contains(httpcache.Value(q.Fields, "Accept"), "text/html")
}

// IsForEveryone is false for an entry that was chosen or guarded by who is asking, or forbids sharing downstream.
func IsForEveryone(q *request.Request, entry *store.Entry) bool {
	partition, selector := store.SplitVariant(entry.Variant)
	return partition == q.Scheme && selector == "" && !httpcache.ForbidsSharing(&entry.Head) && !q.Routes.Restricts(q.Target)
}

// mayHaveMarkup reports whether a response is to be parsed: HTML, since Magento does not announce its ESI, or
// anything that does announce it.
func mayHaveMarkup(response httpcache.Fields) bool {
	return httpcache.MediaType(httpcache.Value(response, "Content-Type")) == "text/html" || announced(response)
}

// announced reports whether a response says that it has ESI.
func announced(response httpcache.Fields) bool {
	return httpcache.AsksProcessing(response, "ESI/1.0")
}

// ofShell reports whether a field describes a shell, and would be wrong of the page that is made from it.
func ofShell(name string) bool {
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

// describe turns a shell's header into that of its page.
func describe(h request.Header, cacheControl string, gzip bool) {
	h.DeleteFunc(ofShell)
	h.Add("Cache-Control", cacheControl)
	if !httpcache.HasMember(httpcache.Value(h, "Vary"), "Accept-Encoding") {
		h.Add("Vary", "Accept-Encoding")
	}
	if gzip {
		h.Add("Content-Encoding", "gzip")
	}
}
