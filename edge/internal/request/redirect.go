package request

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/internal/urlpart"
)

// OwnsRedirect reports whether a response of a status needs RestoreQuery, and so differs from client to client.
func (q *Request) OwnsRedirect(status int) bool {
	switch status {
	case http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
		return !q.FromPeer && q.Rule != nil && (q.Verdict.Signed() || q.withholdsQuery())
	}
	return false
}

func (q *Request) withholdsQuery() bool {
	return !q.Bypassed && q.Rule.Table == "" && len(q.Target) > len(q.KeyedTarget())
}

// RestoreQuery puts back into an origin's redirect what was kept from the origin: the parameters that are not in the
// object's name, and a signature. Another party's site gets neither.
func (q *Request) RestoreQuery(h http.Header) {
	location, fragment, hasFragment := strings.Cut(h.Get("Location"), "#")
	base, err := url.Parse(q.Scheme + "://" + q.Host + EscapePath(q.Target))
	if err != nil || location == "" {
		return
	}
	to, err := base.Parse(EscapePath(location))
	if err != nil || to.Scheme != "http" && to.Scheme != "https" {
		return
	}
	if q.withholdsQuery() && q.isOurs(to) && !looksSigned(to.RawQuery) {
		if missing := q.missingFrom(to.RawQuery); missing != "" {
			path, query, _ := strings.Cut(location, "?")
			to.RawQuery = strings.TrimPrefix(query+"&"+missing, "&")
			location = path + "?" + to.RawQuery
		}
	}
	if strings.EqualFold(to.Hostname(), base.Hostname()) {
		if signed, ok := q.Routes.SignOnward(&q.Verdict, q.Host, to.RequestURI()); ok {
			path, _, _ := strings.Cut(location, "?")
			_, query, _ := strings.Cut(signed, "?")
			location = path + "?" + query
		}
	}
	if hasFragment {
		location += "#" + fragment
	}
	h["Location"] = []string{location}
}

// isOurs is true of a host that a site lists. A site that takes every host is known to have only the request's, with
// or without www.
func (q *Request) isOurs(to *url.URL) bool {
	bare := func(host string) string { return strings.TrimPrefix(strings.ToLower(urlpart.Hostname(host)), "www.") }
	return q.Settings.Sites.NamedSite(to.Host) != nil || bare(to.Host) == bare(q.Host) && q.Settings.Sites.Site(to.Host) != nil
}

// looksSigned is true of a query with a signature, which one more parameter would break.
func looksSigned(query string) bool {
	for name := range parameterNames(strings.ToLower(query)) {
		if name == "sig" || name == "_hash" || strings.HasSuffix(name, "signature") || strings.HasSuffix(name, "hmac") {
			return true
		}
	}
	return false
}

// missingFrom returns the withheld parameters that a redirect's query does not name. An origin that passed on none
// of those that it saw would not have passed these on either.
func (q *Request) missingFrom(query string) string {
	_, sent, _ := strings.Cut(q.Target, "?")
	_, keyed, _ := strings.Cut(q.KeyedTarget(), "?")
	seen, passed := parameterNames(keyed), parameterNames(query)
	carries := len(seen) == 0
	for name := range seen {
		carries = carries || passed[name]
	}
	if !carries {
		return ""
	}
	return strings.Join(slices.DeleteFunc(strings.Split(sent, "&"), func(pair string) bool {
		name, _, _ := strings.Cut(pair, "=")
		return pair == "" || seen[name] || passed[name]
	}), "&")
}

func parameterNames(query string) map[string]bool {
	names := map[string]bool{}
	for pair := range strings.SplitSeq(query, "&") {
		if name, _, _ := strings.Cut(pair, "="); pair != "" {
			names[name] = true
		}
	}
	return names
}
