// Package kind sorts objects into the types of a page set.
package kind

import (
	"path"
	"strings"
)

// The types.
const (
	Document = "document"
	Script   = "script"
	Style    = "style"
	Image    = "image"
	Font     = "font"
	Other    = "other"
)

var byExtension = table(map[string]string{
	Document: "html htm shtml xhtml php asp aspx jsp cfm cgi pl do",
	Script:   "js mjs",
	Style:    "css",
	Image:    "png jpg jpeg gif webp avif svg ico bmp xbm",
	Font:     "woff woff2 ttf otf eot",
})

// downloads are followed like links, not embedded like images.
var downloads = table(map[string]string{Other: "pdf ps zip gz tgz bz2 xz zst tar 7z rar jar gem deb rpm iso exe msi dmg apk doc docx xls xlsx ppt pptx"})

// byRole has the names that browsers' tools and Sec-Fetch-Dest use.
var byRole = table(map[string]string{
	Document: "document iframe", Script: "script", Style: "style stylesheet", Image: "image", Font: "font",
	Other: "xhr fetch empty media video audio ping manifest",
})

func table(words map[string]string) map[string]string {
	kinds := map[string]string{}
	for kind, list := range words {
		for word := range strings.FieldsSeq(list) {
			kinds[word] = kind
		}
	}
	return kinds
}

// Of returns an object's type from the best clue given: the role it was
// requested for, its media type, or its URL.
func Of(role, mediaType, url string) string {
	if kind, known := byRole[strings.ToLower(role)]; known {
		return kind
	}
	mediaType, _, _ = strings.Cut(strings.ToLower(mediaType), ";")
	switch {
	case strings.HasPrefix(mediaType, "image/"):
		return Image
	case strings.Contains(mediaType, "html"):
		return Document
	case strings.Contains(mediaType, "script"):
		return Script
	case strings.Contains(mediaType, "/css"):
		return Style
	case strings.Contains(mediaType, "font"):
		return Font
	}
	ext := extension(url)
	kind, known := byExtension[ext]
	switch {
	case known && kind != Document:
		return kind
	case (known || ext == "") && !strings.Contains(mediaType, "/"):
		return Document
	}
	return Other
}

// IsDownload reports whether a URL names a file that people save.
func IsDownload(url string) bool { return downloads[extension(url)] != "" }

func extension(url string) string {
	if end := strings.IndexAny(url, "?#"); end >= 0 {
		url = url[:end]
	}
	if _, rest, absolute := strings.Cut(url, "://"); absolute {
		_, url, _ = strings.Cut(rest, "/")
	}
	ext := strings.ToLower(strings.TrimPrefix(path.Ext(url), "."))
	if len(ext) > len("manifest") || strings.Trim(ext, "0123456789") == "" {
		return "" // As in /release-1.2 or /people/some.longer-name.
	}
	return ext
}
