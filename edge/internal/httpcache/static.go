package httpcache

import (
	"net/http"
	"path"
	"strings"
)

// isStaticFile reports whether a response looks like a file that is the same for everyone, as opposed to a
// document or an API's reply.
func isStaticFile(x Exchange) bool {
	response := Header(x.Header)
	mediaType := MediaType(Value(response, "Content-Type"))
	kind, subtype, _ := strings.Cut(mediaType, "/")
	switch {
	case x.Status != http.StatusOK, strings.Contains(subtype, "html"):
		return false
	case isAsset(kind, subtype):
		return true
	}
	filePath, _, _ := strings.Cut(x.Target, "?")
	extension := strings.ToLower(path.Ext(filePath))
	// Applications send validators too, but hardly ever offer ranges.
	fromFileServer := Has(response, "Last-Modified") && HasMember(Value(response, "Accept-Ranges"), "bytes")
	if isData(kind, subtype) || mediaType == "" && isData("", strings.TrimPrefix(extension, ".")) {
		return fromFileServer && namesFile(extension)
	}
	return fromFileServer || namesFile(extension)
}

// isAsset is true of the media types that pages and players load.
func isAsset(kind, subtype string) bool {
	switch kind {
	case "image", "font", "audio", "video", "model":
		return true
	}
	switch strings.TrimPrefix(subtype, "x-") {
	case "css", "javascript", "ecmascript", "wasm", "vtt", "manifest+json", "dash+xml", "mpegurl", "vnd.apple.mpegurl",
		"vnd.ms-fontobject", "ogg", "mp4":
		return true
	}
	return strings.HasPrefix(strings.TrimPrefix(subtype, "x-"), "font-")
}

// isData is true of the formats in which applications answer.
func isData(kind, subtype string) bool {
	for _, format := range [...]string{"json", "xml", "yaml", "csv", "proto", "grpc", "graphql", "msgpack", "cbor", "urlencoded"} {
		if strings.Contains(subtype, format) && !strings.Contains(subtype, "openxml") {
			return true
		}
	}
	return kind == "text" || kind == "multipart"
}

// namesFile is false for no extension, a version's or an ID's digits, and that of a page or a program.
func namesFile(extension string) bool {
	switch extension {
	case ".htm", ".html", ".xhtml", ".shtml", ".php", ".asp", ".aspx", ".ashx", ".jsp", ".do", ".action", ".cgi", ".pl", ".cfm":
		return false
	}
	return strings.Trim(extension, ".0123456789") != ""
}
