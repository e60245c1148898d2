package config

import (
	"crypto/x509"
	"fmt"
	"maps"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
)

// maxSlips keeps a generated file from flooding the log.
const maxSlips = 100

// review finds slips: settings that are valid, and unlikely to be what was meant.
type review struct {
	file   *document
	layers []map[string]string
	slips  []string
	// comparisons counts the pairs of patterns tried, of which there can be very many.
	comparisons int
}

// findSlips takes a valid configuration. The layers are those above the file.
func (src *Source) findSlips(cfg *Config, file *document, layers ...map[string]string) []string {
	r := &review{file: file, layers: layers}
	file.visits = 0
	for _, s := range src.settings(cfg) {
		for _, slip := range valueSlips(s) {
			r.atKey(s.key, slip)
		}
	}
	shared := r.rules(cfg.Rules, file.top)
	r.shadows(shared, nil)
	r.routes(cfg.Routes, file.top)
	readCertificates := !src.SkipFiles && (src.Role.Edge || !src.Role.Coordinator)
	var sharingHosts []string
	siteNodes := listAt(file.top, "sites")
	for i := range min(len(cfg.Sites), len(siteNodes)) {
		site, written := &cfg.Sites[i], r.pairs(siteNodes[i])
		r.values(reflect.ValueOf(site), written)
		r.routes(site.Routes, written)
		r.shadows(r.rules(site.Rules, written), shared)
		if site.TLSCert == "" {
			sharingHosts = append(sharingHosts, slices.DeleteFunc(slices.Clone(site.Hosts), func(host string) bool { return cfg.ACME && isCertifiable(host) })...)
		} else if key := keyAt(written, "tls_cert"); key != nil && readCertificates {
			for _, slip := range certificateSlips(site.TLSCert, site.TLSKey, site.Hosts) {
				r.addf(key, "tls_cert: %s", slip)
			}
		}
	}
	r.idleSettings(cfg, siteNodes)
	r.steering(cfg, src.Role)
	if readCertificates {
		for _, slip := range certificateSlips(cfg.TLSCert, cfg.TLSKey, sharingHosts) {
			r.atKey("tls_cert", slip)
		}
	}
	return r.slips
}

// values reviews the settings that are written for a site or a route.
func (r *review) values(owner reflect.Value, written []pair) {
	for _, s := range settingsOf(owner.Elem()) {
		if key := keyAt(written, s.key); key != nil {
			for _, slip := range valueSlips(s) {
				r.addf(key, "%s: %s", s.key, slip)
			}
		}
	}
}

// routes looks hardest at guards, since one whose path never matches lets everyone in.
func (r *review) routes(routes []Route, owner []pair) {
	nodes := listAt(owner, "routes")
	for i := range min(len(routes), len(nodes)) {
		route, written := &routes[i], r.pairs(nodes[i])
		r.values(reflect.ValueOf(route), written)
		for _, pattern := range route.Path {
			hidesDotFiles := route.Deny.IsAll() && strings.TrimPrefix(pattern, "*") == "/.*"
			if slip := shapeSlip(pattern, route.Guards()); slip != "" && !hidesDotFiles {
				r.addf(keyAt(written, "path"), "path: %q %s", pattern, slip)
			}
		}
	}
}

func (r *review) add(slip error) {
	if len(r.slips) < maxSlips && !slices.Contains(r.slips, slip.Error()) {
		r.slips = append(r.slips, slip.Error())
	}
}

func (r *review) addf(at *yaml.Node, format string, args ...any) {
	r.add(r.file.errorf(at, format, args...))
}

func (r *review) atKey(key, slip string) {
	r.add(r.file.locate(faultf(key, "%s", slip), r.layers...))
}

func (r *review) pairs(n *yaml.Node) []pair {
	pairs, _ := r.file.pairs(n, "", 0) // It has been decoded once.
	return pairs
}

// keyAt returns the node of a key that has a value, or nil.
func keyAt(pairs []pair, key string) *yaml.Node {
	for _, p := range pairs {
		if p.key.Value == key && !isNull(p.value) {
			return p.key
		}
	}
	return nil
}

func listAt(pairs []pair, key string) []*yaml.Node {
	for _, p := range pairs {
		if p.key.Value == key && !isNull(p.value) {
			return items(p.value)
		}
	}
	return nil
}

// expansion is narrower than placeholder, since a header may well hold <a link> or JSON.
var expansion = regexp.MustCompile(`\$\{.*\}|\$\(.*\)|\{\{[^"]*\}\}|(^| )\$[A-Z_][A-Z0-9_]*$`)

var placeholder = regexp.MustCompile(`\$\{.*\}|\$\(.*\)|\{\{.*\}\}|^\$[A-Z_][A-Z0-9_]*$|^<.*>$|^%\w+%$|(?i)^(change|replace)[-_ ]?(me|this)|^your[-_ ]|^(todo|x{3,}|secret|password|token)$`)

func valueSlips(s setting) (slips []string) {
	slips = starSlips(s)
	switch value := s.value.Interface().(type) {
	case Secret:
		if placeholder.MatchString(string(value)) {
			slips = append(slips, fmt.Sprintf("this looks like a placeholder, but nothing is expanded, so that text is the credential; put the real one in %s_file or %s", s.key, s.envName()))
		}
	case RequestHeaders:
		for _, name := range slices.Sorted(maps.Keys(value)) {
			if expansion.MatchString(string(value[name].Text)) {
				slips = append(slips, fmt.Sprintf("the value of %s looks like a placeholder, but nothing is expanded; write %[1]s: {file: PATH}", name))
			}
		}
	case []Device:
		if slices.ContainsFunc(value, func(d Device) bool { return hasTilde(d.Path) }) {
			slips = append(slips, tildeSlip)
		}
	case []Origin:
		for _, origin := range value {
			if origin.Host != "" && strings.Trim(origin.Host, "0123456789") == "" {
				slips = append(slips, fmt.Sprintf("%s is taken as a host name; did you mean http://127.0.0.1:%[1]s?", origin.Host))
			}
		}
	case string:
		if s.key == "origin_host" && strings.ContainsAny(value, "/* ") {
			slips = append(slips, fmt.Sprintf("%q is sent as the Host header, so it must be one name, with no scheme or path", value))
		}
		if s.tag.Get("check") == "file" && hasTilde(value) {
			slips = append(slips, tildeSlip)
		}
	}
	return slips
}

const tildeSlip = "~ is taken as a folder of that name; write the home folder's full path"

func hasTilde(path string) bool {
	return slices.Contains(strings.Split(filepath.ToSlash(path), "/"), "~")
}

func certificateSlips(certPath, keyPath string, hosts []string) (slips []string) {
	if certPath == "" {
		return nil
	}
	pair, err := ReadKeyPair(certPath, keyPath)
	if err != nil || pair.Leaf == nil {
		return nil // Load reports it.
	}
	leaf := pair.Leaf
	if now := time.Now(); now.After(leaf.NotAfter) {
		slips = append(slips, "the certificate expired on "+leaf.NotAfter.Format(time.DateOnly))
	} else if now.Before(leaf.NotBefore) {
		slips = append(slips, "the certificate is not valid until "+leaf.NotBefore.Format(time.RFC3339))
	}
	if others := slices.DeleteFunc(slices.Clone(hosts), func(host string) bool { return covers(leaf, host) }); len(others) > 0 {
		slips = append(slips, fmt.Sprintf("the certificate is for %q, and not for %q", leaf.DNSNames, others))
	}
	return slips
}

func covers(leaf *x509.Certificate, host string) bool {
	if suffix, wildcard := strings.CutPrefix(host, "*"); wildcard {
		// The names in use may be just those that the certificate lists.
		return suffix == "" || slices.ContainsFunc(leaf.DNSNames, func(name string) bool { return strings.HasSuffix(strings.ToLower(name), suffix) })
	}
	return leaf.VerifyHostname(host) == nil
}
