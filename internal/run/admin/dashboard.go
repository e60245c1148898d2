package admin

import (
	"embed"
	"io/fs"
	"net/http"
)

//go:embed dashboard
var embedded embed.FS

// dashboard serves the dashboard's files. They hold no data, and the page asks
// for the token itself.
func dashboard() http.Handler {
	files, err := fs.Sub(embedded, "dashboard")
	if err != nil {
		panic(err)
	}
	return http.FileServerFS(files)
}
