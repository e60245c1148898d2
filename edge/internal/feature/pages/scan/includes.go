package scan

import (
	"strings"

	"github.com/covey-cdn/covey/edge/internal/feature/esi"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// Includes returns the URLs, without a scheme, that the document of some name includes by ESI.
func Includes(name string, body []byte, coding httpcache.Coding) (urls []string) {
	shell, err := esi.Body{Bytes: body, Coding: coding, Parse: true}.Document(esi.Shell)
	if err != nil {
		return nil
	}
	host, target, _ := strings.Cut(name, "/")
	for _, ref := range shell.Includes(esi.Ref{Host: host, Target: "/" + target}) {
		urls = append(urls, ref.Host+ref.Target)
	}
	return urls
}
