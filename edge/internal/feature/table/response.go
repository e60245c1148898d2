package table

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// understoodFields may be named in the origin's Vary: each is in a copy's variant, or shapes the answer here.
var understoodFields = append([]string{"Accept", "Accept-Encoding", "Accept-Profile", "Cookie", "Origin", "Prefer", "Range"}, credentialFields[:]...)

// varied returns a field of a request that the origin says it heeds, and that the copy was loaded without.
func varied(response httpcache.Fields, request http.Header) (string, bool) {
	for name := range httpcache.Members(httpcache.Value(response, "Vary")) {
		if name = http.CanonicalHeaderKey(name); len(request[name]) > 0 && !slices.Contains(understoodFields, name) {
			return name, true
		}
	}
	return "", false
}

// storedHead keeps the fields of a load's response that hold for every query. Content-Location and
// Preference-Applied stay only to show that this origin sends them.
func storedHead(h http.Header) httpcache.Head {
	h = h.Clone()
	for name := range h {
		switch name {
		case "Content-Length", "Content-Range", "Etag", "Last-Modified", "Server-Timing", "Accept-Ranges", "Content-Digest", "Repr-Digest":
			delete(h, name)
		}
	}
	return httpcache.NewHead(h)
}

// evaluate returns a read's page, if the origin would send that and no error.
func (r *Read) evaluate(c *held) (*page, error) {
	if name, found := varied(c.entry.Head, r.request.Header()); found {
		return nil, refusef("the origin's answer varies on its %s", name)
	}
	p, err := c.evaluate(r.query, r.rule.TableCollation != "")
	switch {
	case err != nil:
		return nil, err
	case r.counted && r.offset > p.total:
		return nil, errPastEnd
	case r.singular && len(p.rows) != 1:
		return nil, errNotSingular
	}
	return p, nil
}

// respond returns the response that the origin would.
func (r *Read) respond(c *held) (Answer, error) {
	p, err := r.evaluate(c)
	if err != nil {
		return Answer{}, err
	}
	body := &rendering{page: p, singular: r.singular}
	h := c.entry.Head.Header()
	a := Answer{Status: http.StatusOK, Header: h, Length: body.length(), entry: c.entry}
	span, total := "*", "*"
	if len(p.rows) > 0 {
		span = fmt.Sprintf("%d-%d", r.offset, r.offset+len(p.rows)-1)
	}
	if !r.counted {
		delete(h, "Preference-Applied")
	} else if total = strconv.Itoa(p.total); len(p.rows) < p.total {
		a.Status = http.StatusPartialContent
	}
	h.Set("Content-Range", span+"/"+total)
	if location, _, _ := strings.Cut(h.Get("Content-Location"), "?"); location != "" {
		h.Set("Content-Location", location+r.canonical())
	}
	if r.singular {
		h.Set("Content-Type", singularType+"; charset=utf-8")
	}
	if !r.head {
		a.Body = body
		h.Set("Content-Length", strconv.FormatInt(a.Length, 10))
	}
	h.Set("Age", strconv.FormatInt(httpcache.AgeSeconds(store.Now().Sub(c.entry.Birth)), 10))
	return a, nil
}

const (
	grantLifetime = time.Minute
	maxGrants     = 256
	maxGrantSize  = 2 << 10
)

// grant adds the CORS fields that the origin gives the read's Origin. They are asked for with an empty page, since
// a copy of the table for each Origin would let any client have it loaded without end.
func (t *Tables) grant(r *Read, edge Reader, h http.Header) error {
	site := httpcache.Value(r.request.Fields, "Origin")
	if site == "" {
		return nil
	}
	digest := httpcache.Digest([]byte(r.Name + "\n" + r.Variant + "\n" + site))
	if _, known := t.grants.recall(string(digest[:])); !known {
		edge.SayWorking()
	}
	head, err := t.grants.get(string(digest[:]), grantLifetime, func() (httpcache.Head, error) {
		resp, err := r.ask(t, http.MethodHead, r.path+"?limit=0", "Origin", site)
		if err != nil {
			return nil, err
		}
		resp.Body.Close()
		granted := make(http.Header)
		for name, lines := range resp.Header {
			if name == "Vary" || strings.HasPrefix(name, "Access-Control-") {
				granted[name] = lines
			}
		}
		if head := httpcache.NewHead(granted); len(head) <= maxGrantSize {
			return head, nil
		}
		return nil, refusal("its CORS fields are too large")
	})
	head.CopyTo(h)
	return err
}
