package pageset

import (
	"fmt"
	"slices"
	"testing"
)

func TestOneSiteOrURLSpeltTwoWaysIsOne(t *testing.T) {
	line := func(host, target, referer string) string {
		return fmt.Sprintf(`%s 192.0.2.1 - - [10/Oct/2025:13:55:30 +0000] "GET %s HTTP/1.1" 200 900 "%s" "-"`+"\n", host, target, referer)
	}
	for _, c := range []struct {
		host, document, referer string
		pages                   []string
	}{
		{"shop.test:8080", "/", "https://shop.test/", []string{"shop.test/"}},
		{"shop.test:8080", "/", "https://shop.test:8443/", []string{"shop.test:8443/"}},
		{"shop.test:8080", "/", "http://shop.test:8080/", []string{"shop.test:8080/"}},
		{"shop.test:8080", "/", "https://www.shop.test/", []string{"www.shop.test/"}},
		{"Shop.Test.:443", "/", "http://shop.test/?", []string{"shop.test/"}},
		{"shop.test", `/caf\xc3\xa9/~a`, "https://shop.test/caf%c3%a9/%7Ea", []string{"shop.test/caf%C3%A9/~a"}},
		{"shop.test", "/a/b", "https://shop.test/a%2Fb", []string{"shop.test/a%2Fb", "shop.test/a/b"}},
		{"shop.test:8080", "/", "https://other.test/", []string{"other.test/", "shop.test:8080/"}},
	} {
		log, err := LoadLog(fromText(line(c.host, c.document, "-")+line(c.host, "/a.css", c.referer), new([]string)))
		if err != nil {
			t.Fatal(err)
		}
		var pages []string
		for _, page := range log.Set.Pages {
			pages = append(pages, page.Name)
		}
		if slices.Sort(pages); !slices.Equal(pages, c.pages) {
			t.Errorf("%+v gave the pages %q", c, pages)
		}
	}
}
