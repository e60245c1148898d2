package config

import "slices"

// Name is what metrics and reports call the site: the first of its hosts.
func (s *Site) Name() string {
	if len(s.Hosts) == 0 {
		return ""
	}
	return bareHost(s.Hosts[0])
}

// Chosen reports whether an operator who names some hosts means a request for this one, whose site may be nil. Unlike
// Among, it takes one host of a wildcard site, so it is for filters and not for limits on what may be seen.
func (s *Site) Chosen(host string, named []string) bool {
	return s.Among(named) || slices.Contains(named, host) || slices.Contains(named, bareHost(host))
}

// Among reports whether the site lists one of the hosts. They are compared as written, so that a name never selects
// the wildcard site that it shares with others. An empty list selects every site, and only it selects a nil one.
func (s *Site) Among(hosts []string) bool {
	if len(hosts) == 0 || s == nil {
		return len(hosts) == 0
	}
	for _, own := range s.Hosts {
		for _, host := range hosts {
			if bareHost(host) == bareHost(own) {
				return true
			}
		}
	}
	return false
}
