package request

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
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
	sameHost := strings.EqualFold(to.Hostname(), base.Hostname())
	if q.withholdsQuery() && (sameHost || q.Settings.Sites.NamedSite(to.Host) != nil) {
		if missing := q.missingFrom(to.RawQuery); missing != "" {
			path, query, _ := strings.Cut(location, "?")
			to.RawQuery = strings.TrimPrefix(query+"&"+missing, "&")
			location = path + "?" + to.RawQuery
		}
	}
	if sameHost {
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
