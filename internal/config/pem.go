package config

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"regexp"
	"strings"
)

// pemBoundary finds the lines that begin and end a block, also where pasting
// has indented them or joined two files without a line end.
var pemBoundary = regexp.MustCompile(`[ \t]*(-----(BEGIN|END) [A-Z0-9 ]+-----)`)

func readPEM(path string) ([]byte, error) {
	text, err := readText(path, maxFileSize)
	if err != nil {
		return nil, fmt.Errorf("%s: cannot be read as PEM: %w", path, err)
	}
	return []byte(pemBoundary.ReplaceAllString(text, "\n$1")), nil
}

// ReadKeyPair reads a PEM certificate chain and its private key.
func ReadKeyPair(certPath, keyPath string) (*tls.Certificate, error) {
	chain, err := readPEM(certPath)
	if err != nil {
		return nil, err
	}
	key, err := readPEM(keyPath)
	if err != nil {
		return nil, err
	}
	if text := string(key); strings.Contains(text, "BEGIN ENCRYPTED") || strings.Contains(text, "4,ENCRYPTED") {
		return nil, fmt.Errorf("%s has a passphrase: remove it with `openssl pkey`", keyPath)
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return nil, fmt.Errorf("%s with the key %s: %w", certPath, keyPath, err)
	}
	return &pair, nil
}

// ReadRoots reads PEM certificates to trust, and returns their text too. An
// empty path gives nil, which stands for the system's.
func ReadRoots(path string) (*x509.CertPool, []byte, error) {
	if path == "" {
		return nil, nil, nil
	}
	text, err := readPEM(path)
	if err != nil {
		return nil, nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(text) {
		return nil, nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return roots, text, nil
}

// EtcdTLS reads the files for a connection to etcd. It returns nil if none is set.
func (c *Coordinator) EtcdTLS() (*tls.Config, error) {
	if c.EtcdCA == "" && c.EtcdCert == "" {
		return nil, nil
	}
	roots, _, err := ReadRoots(c.EtcdCA)
	if err != nil {
		return nil, faultf("etcd_ca", "%w", err)
	}
	secure := &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: roots}
	if c.EtcdCert != "" {
		cert, err := ReadKeyPair(c.EtcdCert, c.EtcdKey)
		if err != nil {
			return nil, faultf("etcd_cert", "%w", err)
		}
		secure.Certificates = []tls.Certificate{*cert}
	}
	return secure, nil
}
