package certs

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/covey-cdn/covey/internal/config"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// pemPair returns a certificate whose last name is host, and its key.
func pemPair(host string) (cert, key string) {
	pair := must(SelfSigned(host))
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]})),
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(pair.PrivateKey))}))
}

// replace writes a file as careful tools do, by renaming.
func replace(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path+".new", []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Rename(path+".new", path); err != nil {
		t.Fatal(err)
	}
	return path
}

func writePair(t *testing.T, host string) (certPath, keyPath string) {
	dir := t.TempDir()
	cert, key := pemPair(host)
	return replace(t, filepath.Join(dir, "cert.pem"), cert), replace(t, filepath.Join(dir, "key.pem"), key)
}

func use(t *testing.T, c *Chooser, cfg *config.Config) {
	t.Helper()
	if err := c.Use(must(Load(cfg))); err != nil {
		t.Fatal(err)
	}
}

func chosen(c *Chooser, serverName string) *x509.Certificate {
	return must(c.GetCertificate(&tls.ClientHelloInfo{ServerName: serverName})).Leaf
}

func lastName(cert *x509.Certificate) string { return cert.DNSNames[len(cert.DNSNames)-1] }

type issuerOf string

func (host issuerOf) Certificate(hello *tls.ClientHelloInfo) *tls.Certificate {
	if hello.ServerName != string(host) {
		return nil
	}
	return must(SelfSigned(string(host)))
}

func TestChoiceBySNI(t *testing.T) {
	cfg := config.Default()
	cfg.TLSCert, cfg.TLSKey = writePair(t, "*.general.test")
	site := cfg.AddSite([]string{"own.test", "*.own.test"})
	site.TLSCert, site.TLSKey = writePair(t, "own.test")
	cfg.AddSite([]string{"a.general.test", "issued.test", "pending.test"})
	c := &Chooser{Issuer: issuerOf("issued.test")}
	use(t, c, &cfg)
	for serverName, want := range map[string]string{
		"own.test": "own.test", "WWW.Own.Test": "own.test", "a.general.test": "*.general.test",
		"issued.test": "issued.test", "pending.test": "*.general.test", "unknown.test": "*.general.test", "": "*.general.test",
	} {
		if got := lastName(chosen(c, serverName)); got != want {
			t.Errorf("%q got the certificate of %s, want %s", serverName, got, want)
		}
	}
	if got, want := c.set.Load().Uncovered(), []string{"issued.test", "pending.test"}; !slices.Equal(got, want) {
		t.Errorf("uncovered: %v, want %v", got, want)
	}
}

func TestSelfSignedNamesTheSitesAndOutlastsAReload(t *testing.T) {
	cfg, c := config.Default(), new(Chooser)
	cfg.AddSite([]string{"*.a.test"})
	use(t, c, &cfg)
	first := chosen(c, "www.a.test")
	if err := first.VerifyHostname("www.a.test"); err != nil {
		t.Error(err)
	}
	if use(t, c, &cfg); !chosen(c, "www.a.test").Equal(first) {
		t.Error("a reload changed the certificate")
	}
}

func TestChangedFilesAreReloadedOnceTheyMatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg, c := config.Default(), new(Chooser)
		cfg.TLSCert, cfg.TLSKey = writePair(t, "old.test")
		use(t, c, &cfg)
		go c.Watch(t.Context(), slog.New(slog.DiscardHandler))
		want := func(name string) {
			t.Helper()
			time.Sleep(watchInterval)
			synctest.Wait()
			if got := lastName(chosen(c, "")); got != name {
				t.Fatalf("serving %s, want %s", got, name)
			}
		}
		cert, key := pemPair("new.test")
		replace(t, cfg.TLSCert, cert)
		want("old.test")
		os.Remove(cfg.TLSKey)
		want("old.test")
		replace(t, cfg.TLSKey, key)
		want("new.test")
	})
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	cert, key := pemPair("a.test")
	_, otherKey := pemPair("b.test")
	utf16 := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()
	for name, test := range map[string]struct{ cert, key, complaint string }{
		"byte-order mark and CRLF": {"\ufeff" + strings.ReplaceAll(cert, "\n", "\r\n"), "\ufeff" + key, ""},
		"UTF-16":                   {must(utf16.String(cert)), must(utf16.String(key)), ""},
		"indented":                 {strings.ReplaceAll("\n"+cert, "\n", "\n  "), key, ""},
		"joined without a newline": {strings.TrimSpace(cert) + key, strings.TrimSpace(cert) + key, ""},
		"wrong key":                {cert, otherKey, "does not match"},
		"swapped":                  {key, cert, "switched"},
		"DER":                      {string(must(SelfSigned()).Certificate[0]), key, "PEM"},
		"encrypted key":            {cert, strings.ReplaceAll(key, "PRIVATE", "ENCRYPTED PRIVATE"), "passphrase"},
	} {
		dir, cfg := t.TempDir(), config.Default()
		cfg.TLSCert, cfg.TLSKey = replace(t, filepath.Join(dir, "c"), test.cert), replace(t, filepath.Join(dir, "k"), test.key)
		_, err := Load(&cfg)
		if (err == nil) != (test.complaint == "") || err != nil && (!strings.Contains(err.Error(), test.complaint) || !strings.Contains(err.Error(), dir)) {
			t.Errorf("%s: got %v, want %q and the path", name, err, test.complaint)
		}
	}
}
