package pages

import "github.com/covey-cdn/covey/edge/internal/httpcache"

// Objects returns the URLs that a response makes a browser load, as far as the start of its body tells.
func Objects(scheme, name string, response httpcache.Fields, start []byte) (urls []string) {
	doc := document{scheme: scheme, name: name, body: start}
	doc.describe(response)
	for _, ref := range doc.refs() {
		urls = append(urls, ref.URL)
	}
	return urls
}
