package main

import (
	"fmt"
	"net/http"
	"path"
	"strings"
)

// A shape is a kind of synthetic page. Each has a document, three stylesheets, four scripts that block rendering and
// twenty images, and no two pages share any.
type shape struct {
	name string
	// backgrounds is how many of the images only a stylesheet names.
	backgrounds int
}

var shapes = []shape{{"flat", 0}, {"nested", 3}}

const sheets, scripts, images = 3, 4, 20

// An object is a file in a page's folder, and the file that names it.
type object struct{ file, referrer, destination string }

func (s shape) objects() []object {
	all := []object{{"index.html", "", "document"}}
	for i := range sheets {
		all = append(all, object{fmt.Sprint(i, ".css"), "index.html", "style"})
	}
	for i := range scripts {
		all = append(all, object{fmt.Sprint(i, ".js"), "index.html", "script"})
	}
	for i := range images {
		image := object{fmt.Sprint(i, ".gif"), "index.html", "image"}
		if i < s.backgrounds {
			image.referrer = fmt.Sprint(i, ".css")
		}
		all = append(all, image)
	}
	return all
}

const onePixel = "GIF89a\x01\x00\x01\x00\x80\x00\x00\x00\x00\x00\xff\xff\xff,\x00\x00\x00\x00\x01\x00\x01\x00\x00\x02\x02D\x01\x00;"

func (s shape) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	file := path.Base(r.URL.Path)
	var named strings.Builder
	for _, o := range s.objects() {
		switch {
		case o.referrer != file:
		case o.destination == "style":
			fmt.Fprintf(&named, "<link rel=stylesheet href=%s>\n", o.file)
		case o.destination == "script":
			fmt.Fprintf(&named, "<script src=%s></script>\n", o.file)
		case file == "index.html":
			fmt.Fprintf(&named, "<img width=8 height=8 src=%s>\n", o.file)
		default:
			fmt.Fprintf(&named, "h%d{background:url(%s)}\n", 1+file[0]-'0', o.file)
		}
	}
	padding := strings.Repeat("x", 16<<10)
	contentType, body := "image/gif", onePixel+padding
	switch path.Ext(file) {
	case ".html":
		contentType = "text/html"
		body = "<!doctype html><link rel=icon href=data:,>\n" + named.String() + "<h1>A</h1><h2>small</h2><h3>page</h3><!--" + padding + "-->"
	case ".css":
		contentType, body = "text/css", named.String()+"/*"+padding+"*/"
	case ".js":
		contentType, body = "text/javascript", "/*"+padding+"*/"
	}
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Content-Length", fmt.Sprint(len(body)))
	w.Header().Set("Cache-Control", "public, max-age=86400, no-transform") // Both systems send the same bytes.
	fmt.Fprint(w, body)
}
