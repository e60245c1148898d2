package main

import "testing"

func TestCheckReadsWhatAServerWould(t *testing.T) {
	dir := t.TempDir()
	saveFile(t, dir, "short", "short")
	saveFile(t, dir, "junk.pem", "junk")
	const site = "sites:\n  - hosts: [a.test, b.test]\n    origins: 10.0.0.1:3000\n"
	for _, c := range []struct {
		text          string
		code, skipped int // without and with --skip-files
		want          string
	}{
		{site + "    rules: {ttl: 1h}", 0, 0, "is valid: 1 site\n  [a.test b.test] -> [http://10.0.0.1:3000], 1 rule\n"},
		{"placement: url-hash", 0, 0, "is valid: 0 sites"},
		{"eviction: opt", exitFailure, exitFailure, `covey.yaml:1: eviction: "opt" is not one of`},
		{"admin: ':9080'", exitFailure, exitFailure, "needs an admin token"},
		{"gossip: ':7946'", exitFailure, exitFailure, "needs the cluster secret"},
		{"gossip: ':7946'\nsecret_file: short", exitFailure, 0, "needs at least 16"},
		{site + "    tls_cert: absent.pem\n    tls_key: absent.key", exitFailure, 0, "covey.yaml:2: tls_cert: "},
		{"origin_ca: junk.pem", exitFailure, 0, "holds no PEM certificate"},
	} {
		file := saveFile(t, dir, "covey.yaml", c.text)
		runHere(t, "check", file).expect(t, c.code, c.want)
		runHere(t, "check", "--skip-files", "--config", file).expect(t, c.skipped)
	}
}
