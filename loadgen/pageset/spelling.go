package pageset

import (
	"cmp"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

func (u *loggedURL) host() string {
	host, _, _ := strings.Cut(u.Name, "/")
	return host
}

func (u *loggedURL) rename(name string) {
	if name != u.Name {
		scheme, _, _ := strings.Cut(u.URL, "://")
		u.Name, u.URL = name, scheme+"://"+name
	}
}

func (u *loggedURL) moveTo(host string) { u.rename(host + u.Name[len(u.host()):]) }

// withoutPort also drops the root's dot.
func withoutPort(host string) string {
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		host = host[:colon]
	}
	return cmp.Or(strings.TrimRight(host, "."), host)
}

// unifyHosts gives each site the name that browsers know. A server logs its own port and name, and Referers the public ones.
func (r *logReader) unifyHosts() {
	requested, referred := map[string]bool{}, map[string]int{}
	for i := range r.urls {
		u := &r.urls[i]
		// Behind a balancer that ends TLS, the scheme and the port need not agree.
		host := withoutPort(u.host())
		if port := (&url.URL{Host: u.host()}).Port(); port != "" && port != "80" && port != "443" {
			host += ":" + port
		}
		if u.moveTo(host); u.requested && !u.hostless {
			requested[host] = true
		}
	}
	for _, entry := range r.entries {
		if entry.referer != none {
			referred[r.urls[entry.referer].host()]++
		}
	}
	// commonest has, for a name without a port, the spelling that most Referers give it.
	commonest := map[string]string{}
	for _, host := range slices.Sorted(maps.Keys(referred)) {
		if name := withoutPort(host); referred[host] > referred[commonest[name]] {
			commonest[name] = host
		}
	}
	logged := map[string]bool{}
	for host := range requested {
		logged[withoutPort(host)] = true
	}
	public := map[string]string{}
	for _, host := range slices.Sorted(maps.Keys(requested)) {
		name := withoutPort(host)
		twin, hasWWW := strings.CutPrefix(name, "www.")
		if !hasWWW {
			twin = "www." + name
		}
		best := commonest[name]
		if !logged[twin] && referred[commonest[twin]] > referred[best] {
			best = commonest[twin]
		}
		// A few visitors may have gone around the balancer.
		if referred[best] > 10*referred[host] {
			const mostNotes = 3
			if public[host] = best; len(public) <= mostNotes {
				r.source.notef("took the log's %q for %q, as its Referers have it", host, best)
			}
		}
	}
	for i := range r.urls {
		if u := &r.urls[i]; public[u.host()] != "" {
			u.moveTo(public[u.host()])
		}
	}
}

// unifyTargets gives all spellings of a URL the first that was requested. Some servers log a path decoded or escaped
// anew, while a Referer stays as the browser sent it.
func (r *logReader) unifyTargets() {
	first := map[string]string{}
	for _, requested := range []bool{true, false} {
		for i := range r.urls {
			if u := &r.urls[i]; u.requested == requested {
				key := plainSpelling(u.Name)
				first[key] = cmp.Or(first[key], u.Name)
				u.rename(first[key])
			}
		}
	}
}

var escaped = regexp.MustCompile(`%[0-9a-fA-F]{2}`)

// plainSpelling undoes the escapes that change nothing, which are those of all but delimiters.
func plainSpelling(name string) string {
	if name = strings.TrimSuffix(name, "?"); !strings.Contains(name, "%") {
		return name
	}
	return escaped.ReplaceAllStringFunc(name, func(escape string) string {
		if c, _ := url.PathUnescape(escape); !strings.ContainsAny(c, "%#/?&=+;") {
			return c
		}
		return strings.ToUpper(escape)
	})
}
