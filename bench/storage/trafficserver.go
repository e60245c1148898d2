package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
)

// trafficServer has the layout of Debian's package, version 9, and its defaults for the cache.
func (s *stage) trafficServer() ([]string, error) {
	home := filepath.Join(s.dir, "trafficserver")
	host, port, err := net.SplitHostPort(s.addr)
	if err := errors.Join(err, os.MkdirAll(home, 0o700)); err != nil {
		return nil, err
	}
	for name, text := range map[string]string{
		"runroot.yaml":         fmt.Sprintf(trafficServerLayout, home),
		"records.config":       fmt.Sprintf(trafficServerRecords, host, port, int64(s.memory), s.dir),
		"storage.config":       fmt.Sprintln(s.data(), int64(s.disk)),
		"remap.config":         fmt.Sprintf("map / %s/\n", s.originURL),
		"ssl_multicert.config": fmt.Sprintf("dest_ip=* ssl_cert_name=%s ssl_key_name=%s\n", filepath.Base(s.certificate.CertFile), filepath.Base(s.certificate.KeyFile)),
		"ip_allow.yaml":        "ip_allow:\n- {apply: in, ip_addrs: 127.0.0.1, action: allow, methods: GET}\n",
	} {
		if err := os.WriteFile(filepath.Join(home, name), []byte(text), 0o600); err != nil {
			return nil, err
		}
	}
	return []string{"traffic_server", "--run-root=" + filepath.Join(home, "runroot.yaml")}, nil
}

const trafficServerLayout = `prefix: %[1]s
exec_prefix: /usr
bindir: /usr/bin
sbindir: /usr/sbin
includedir: /usr/include
libdir: /usr/lib/trafficserver
libexecdir: /usr/lib/trafficserver/modules
sysconfdir: %[1]s
datadir: %[1]s
localstatedir: %[1]s
runtimedir: %[1]s
logdir: %[1]s
cachedir: %[1]s
`

const trafficServerRecords = `CONFIG proxy.config.http.server_ports STRING ip-in=%[1]s:%[2]s:ssl
CONFIG proxy.config.cache.ram_cache.size INT %[3]d
CONFIG proxy.config.ssl.server.cert.path STRING %[4]s
CONFIG proxy.config.ssl.server.private_key.path STRING %[4]s
CONFIG proxy.config.url_remap.pristine_host_hdr INT 1
CONFIG proxy.config.http.wait_for_cache INT 1
# It does not save its directory when it stops.
CONFIG proxy.config.cache.dir.sync_frequency INT 1
# It runs as whoever started it, alone, and keeps no access log.
CONFIG proxy.config.admin.user_id STRING #-1
CONFIG proxy.config.crash_log_helper STRING NULL
CONFIG proxy.config.log.logging_enabled INT 0
# Go's client sends small window updates, which would pass for an attack.
CONFIG proxy.config.http2.min_avg_window_update FLOAT 0
`
