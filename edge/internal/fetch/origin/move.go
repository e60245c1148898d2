package origin

import (
	"cmp"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// Move is a folder that has one address at the origin and another for clients. Neither path ends in a slash.
type Move struct {
	Private, Public string
	// Host is the client's name for the site.
	Host string

	// originHost is any other name that the origin has been told, and originPort the one that it listens on.
	originHost, originPort string
	// insecure is set if both client and origin use plain HTTP, so that an https address is meant as a change.
	insecure bool
}

// moveTo returns what a server's prefix and the site's origin_host have done to a client's request.
func (p *Pool) moveTo(s *server, req *http.Request) Move {
	m := Move{Private: s.origin.Prefix, Host: req.Host}
	// A name that the site has is one that clients can follow, and may be where they are meant to go.
	if told := p.site.OriginHost; told != "" && !slices.Contains(p.site.Hosts, strings.ToLower(hostname(told))) {
		m.originHost, m.originPort = told, (&url.URL{Host: s.origin.Host}).Port()
		m.insecure = !s.origin.TLS() && req.Header.Get("X-Forwarded-Proto") == "http"
	}
	return m
}

func hostname(host string) string {
	return strings.TrimSuffix((&url.URL{Host: host}).Hostname(), ".")
}

var (
	refreshTarget = regexp.MustCompile(`(?i)^\s*[\d.]+\s*[;,]\s*(?:url\s*=\s*)?['"]?([^'"]+)`)
	linkTarget    = regexp.MustCompile(`(?:^|,)\s*<([^>]*)>`)
)

func (m Move) changesNothing() bool { return m.Private == m.Public && m.originHost == "" }

// UndoingHints returns the request with the move undone in its 1xx responses, before earlier traces see those.
func (m Move) UndoingHints(req *http.Request) *http.Request {
	if m.changesNothing() || httptrace.ContextClientTrace(req.Context()) == nil {
		return req
	}
	return req.WithContext(httptrace.WithClientTrace(req.Context(), &httptrace.ClientTrace{
		Got1xxResponse: func(_ int, h textproto.MIMEHeader) error {
			m.Undo(http.Header(h))
			return nil
		},
	}))
}

// Undo makes a response's own addresses lead where clients can follow.
func (m Move) Undo(h http.Header) {
	if m.changesNothing() {
		return
	}
	for name, lines := range h {
		for i, line := range lines {
			switch name {
			case "Location", "Content-Location":
				lines[i] = m.public(line)
			case "Refresh":
				lines[i] = m.publicWithin(line, refreshTarget)
			case "Link":
				lines[i] = m.publicWithin(line, linkTarget)
			case "Set-Cookie":
				lines[i] = m.publicCookie(line)
			}
		}
	}
}

// publicWithin maps the addresses that are a pattern's first group.
func (m Move) publicWithin(line string, pattern *regexp.Regexp) string {
	var mapped strings.Builder
	done := 0
	for _, at := range pattern.FindAllStringSubmatchIndex(line, -1) {
		mapped.WriteString(line[done:at[2]] + m.public(line[at[2]:at[3]]))
		done = at[3]
	}
	return mapped.String() + line[done:]
}

// publicCookie mends a cookie that a browser would refuse for its domain, or never send back for its path.
func (m Move) publicCookie(line string) string {
	parts := strings.Split(line, ";")
	kept := parts[:1]
	for _, attribute := range parts[1:] {
		name, value, _ := strings.Cut(attribute, "=")
		switch value = strings.TrimSpace(value); strings.ToLower(strings.TrimSpace(name)) {
		case "domain":
			domain := strings.ToLower(strings.TrimPrefix(value, "."))
			if m.originHost != "" && inDomain(m.originHost, domain) && !inDomain(m.Host, domain) {
				continue
			}
		case "path":
			if value == m.Private && value != "" {
				attribute = name + "=" + cmp.Or(m.Public, "/")
			} else if value != "/" { // That one covers the public folder too, and __Host- cookies must have it.
				attribute = name + "=" + m.public(value)
			}
		}
		kept = append(kept, attribute)
	}
	return strings.Join(kept, ";")
}

func inDomain(host, domain string) bool {
	return strings.HasSuffix("."+strings.ToLower(hostname(host)), "."+domain)
}

func (m Move) public(location string) string {
	site, target, renamed := "", location, false
	if scheme, rest, absolute := strings.Cut(location, "//"); absolute && slices.Contains([]string{"", "http:", "https:"}, strings.ToLower(scheme)) {
		end := strings.IndexAny(rest+"/", "/?#")
		switch host := rest[:end]; {
		case strings.EqualFold(host, m.Host):
			site = scheme + "//" + host
		case !m.isOrigin(host):
			return location
		case m.insecure && strings.EqualFold(scheme, "https:") && m.Host != "":
			site, renamed = "https://"+strings.TrimSuffix(m.Host, ":"+(&url.URL{Host: m.Host}).Port()), true
		default:
			renamed = true
		}
		target = "/" + strings.TrimPrefix(rest[end:], "/")
	}
	rest, private := within(target, m.Private)
	// An application that knows of the move has made it already.
	if _, public := within(target, m.Public); !private || public && len(m.Public) > len(m.Private) || m.Private == m.Public && !renamed {
		return location
	}
	// With two slashes, or a backslash, what follows would be a host.
	return site + "/" + strings.TrimLeft(m.Public+rest, "/\\\t")
}

// isOrigin also takes the name with the origin's own port, which servers add. Any other port is another service.
func (m Move) isOrigin(host string) bool {
	ports := []string{"", "80", "443", m.originPort, (&url.URL{Host: m.originHost}).Port()}
	return m.originHost != "" && strings.EqualFold(hostname(host), hostname(m.originHost)) && slices.Contains(ports, (&url.URL{Host: host}).Port())
}

func within(target, folder string) (rest string, is bool) {
	rest, is = strings.CutPrefix(target, folder)
	return rest, is && strings.HasPrefix(target, "/") && (rest == "" || strings.ContainsAny(rest[:1], "/?#"))
}
