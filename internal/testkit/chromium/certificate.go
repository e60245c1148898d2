package chromium

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"os"
	"path/filepath"
	"time"
)

// Certificate is a throwaway key pair that a browser can be told to trust.
type Certificate struct {
	CertFile, KeyFile string
	keyHash           string
}

// NewCertificate writes a self-signed certificate and its key into a folder. A
// browser shares one connection among the hosts that it names.
func NewCertificate(folder string, hosts ...string) (*Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "Covey test"}, DNSNames: hosts,
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(0, 0, 7),
	}
	cert, err1 := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	private, err2 := x509.MarshalPKCS8PrivateKey(key)
	public, err3 := x509.MarshalPKIXPublicKey(key.Public())
	if err := errors.Join(err1, err2, err3); err != nil {
		return nil, err
	}
	hash := sha256.Sum256(public)
	c := &Certificate{filepath.Join(folder, "cert.pem"), filepath.Join(folder, "key.pem"), base64.StdEncoding.EncodeToString(hash[:])}
	return c, errors.Join(
		os.WriteFile(c.CertFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), 0o600),
		os.WriteFile(c.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600),
	)
}
