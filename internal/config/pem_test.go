package config

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"slices"
	"strings"
	"testing"
)

func pemPair(t *testing.T) (cert, key string) {
	t.Helper()
	public, private, _ := ed25519.GenerateKey(nil)
	certDER, err := x509.CreateCertificate(rand.Reader, new(x509.Certificate), new(x509.Certificate), public, private)
	if err != nil {
		t.Fatal(err)
	}
	keyDER, _ := x509.MarshalPKCS8PrivateKey(private)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER})),
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}))
}

func TestChainIsReadWholeOrRefused(t *testing.T) {
	leaf, key := pemPair(t)
	issuer, _ := pemPair(t)
	const damaged = "block 2 is damaged"
	for name, c := range map[string]struct{ text, complaint string }{
		"on one line":            {strings.ReplaceAll(leaf+issuer, "\n", " "), ""},
		"a prompt after it":      {leaf + strings.TrimSpace(issuer) + "%", ""},
		"a third commented out":  {leaf + issuer + "# " + strings.ReplaceAll(issuer, "\n", "\n# "), ""},
		"with openssl's remarks": {"subject=CN = a\n" + leaf + "Bag Attributes: none\n" + issuer, ""},
		"cut short":              {leaf + issuer[:len(issuer)/2], damaged},
		"a line lost":            {leaf + strings.Join(slices.Delete(strings.Split(issuer, "\n"), 2, 3), "\n"), damaged},
		"escaped line ends":      {leaf + strings.ReplaceAll(issuer, "\n", `\n`), damaged},
		"binary":                 {"0\x82\x01\x00", "DER"},
	} {
		dir := t.TempDir()
		path := writeFile(t, dir, "chain", c.text)
		pair, pairErr := ReadKeyPair(path, writeFile(t, dir, "key", key))
		_, _, rootsErr := ReadRoots(path)
		for _, err := range []error{pairErr, rootsErr} {
			if (err == nil) != (c.complaint == "") || err != nil && !strings.Contains(err.Error(), c.complaint) {
				t.Errorf("%s: got %v, want %q", name, err, c.complaint)
			}
		}
		if pairErr == nil && len(pair.Certificate) != 2 {
			t.Errorf("%s: the chain has %d certificates", name, len(pair.Certificate))
		}
	}
}

func TestChainInReverseIsNamedAsACause(t *testing.T) {
	leaf, key := pemPair(t)
	issuer, _ := pemPair(t)
	dir := t.TempDir()
	_, err := ReadKeyPair(writeFile(t, dir, "chain", issuer+leaf), writeFile(t, dir, "key", key))
	if err == nil || !strings.Contains(err.Error(), "must be the first") {
		t.Errorf("got %v", err)
	}
}
