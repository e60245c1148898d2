package config

import "slices"

// Name is what metrics and reports call the site: the first of its hosts.
func (s *Site) Name() string {
	if len(s.Hosts) == 0 {
		return ""
	}
	return bareHost(s.Hosts[0])
}

// Among reports whether the site lists one of the hosts. They are compared as written, so that a name never selects
// the wildcard site that it shares with others. An empty list selects every site, and only it selects a nil one.
func (s *Site) Among(hosts []string) bool {
	return len(hosts) == 0 || s != nil && slices.ContainsFunc(s.Hosts, func(own string) bool {
		return slices.ContainsFunc(hosts, func(host string) bool { return bareHost(host) == bareHost(own) })
	})
}
