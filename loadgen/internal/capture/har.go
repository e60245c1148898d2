package capture

import (
	"cmp"
	"strings"

	"github.com/covey-cdn/covey/loadgen/internal/kind"
)

type harLog struct {
	Pages []struct {
		ID string `json:"id"`
		// Title is the page's URL in most tools.
		Title string `json:"title"`
	} `json:"pages"`
	Entries []harEntry `json:"entries"`
}

type harEntry struct {
	Page    string `json:"pageref"`
	Time    number `json:"time"`
	Role    string `json:"_resourceType"`
	Request struct {
		Method string `json:"method"`
		URL    string `json:"url"`
	} `json:"request"`
	Response struct {
		Status       number `json:"status"`
		HeadersSize  number `json:"headersSize"`
		BodySize     number `json:"bodySize"`
		TransferSize number `json:"_transferSize"`
		Headers      []struct {
			Name  string `json:"name"`
			Value string `json:"value"`
		} `json:"headers"`
		Content struct {
			Size      number `json:"size"`
			MediaType string `json:"mimeType"`
		} `json:"content"`
	} `json:"response"`
}

// loads groups the entries by page. One that names no page belongs with the
// entry before it, so a file without pages is one load.
func (l *harLog) loads() []Load {
	titles := map[string]string{}
	for _, page := range l.Pages {
		titles[page.ID] = page.Title
	}
	var loads []Load
	index := map[string]int{}
	var page string
	for _, entry := range l.Entries {
		page = cmp.Or(entry.Page, page)
		i, known := index[page]
		if !known {
			i, index[page] = len(loads), len(loads)
			loads = append(loads, Load{URL: titles[page]})
		}
		loads[i].Requests = append(loads[i].Requests, entry.request())
	}
	return loads
}

func (e *harEntry) request() Request {
	response := &e.Response
	status := int(response.Status)
	request := Request{
		Method: e.Request.Method, URL: e.Request.URL, Status: status,
		Size: size(status, cmp.Or(response.BodySize, response.TransferSize-response.HeadersSize), response.Content.Size),
		Kind: kind.Of(e.Role, response.Content.MediaType, e.Request.URL),
		MS:   e.Time.milliseconds(),
	}
	for _, header := range response.Headers {
		if !strings.EqualFold(header.Name, "Cache-Control") {
			continue
		}
		for directive := range strings.SplitSeq(strings.ToLower(header.Value), ",") {
			if directive = strings.TrimSpace(directive); directive == "no-store" || directive == "private" {
				request.Uncacheable = true
			}
		}
	}
	return request
}
