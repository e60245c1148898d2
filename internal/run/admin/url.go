package admin

import (
	"fmt"
	"strings"

	"golang.org/x/net/idna"

	"github.com/covey-cdn/covey/internal/urlpart"
)

// splitURL cuts a URL, whose scheme is optional, around its host.
func splitURL(text string) (scheme, host, rest string) {
	if before, after, found := strings.Cut(text, "://"); found && !strings.ContainsAny(before, "/?") {
		scheme, text = strings.ToLower(before)+"://", after
	}
	if i := strings.IndexAny(text, "/?#"); i >= 0 {
		return scheme, text[:i], text[i:]
	}
	return scheme, text, ""
}

// browserURL returns a typed or pasted URL as a browser would request it,
// since that is the name it is cached under.
func browserURL(typed string) (string, error) {
	scheme, host, rest := splitURL(strings.TrimSpace(typed))
	host, err := idna.Punycode.ToASCII(strings.ToLower(host))
	if err != nil || host == "" || strings.ContainsAny(host, " *@") || scheme != "" && scheme != "http://" && scheme != "https://" {
		return "", fmt.Errorf("%q is not a URL with its host, such as https://www.example.com/app.js", typed)
	}
	return scheme + host + urlpart.Escape(rest, ""), nil
}
