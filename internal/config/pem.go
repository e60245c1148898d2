package config

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

var (
	// pemBoundary finds the marks that begin and end a block, also where pasting
	// has indented them or lost the line ends around them.
	pemBoundary = regexp.MustCompile(`[ \t]*(-----(BEGIN|END) [A-Z0-9 ]+-----)`)
	pemComment  = regexp.MustCompile(`(?m)^[ \t]*#.*`)
)

func readPEM(path string) ([]byte, error) {
	text, err := readText(path, maxFileSize)
	if errors.Is(err, errNotText) {
		return nil, fmt.Errorf("%s is not PEM: convert a DER or PKCS #12 file with openssl", path)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	text = pemBoundary.ReplaceAllString(pemComment.ReplaceAllString(text, ""), "\n$1\n")
	// The standard library skips a bad block, which would shorten a chain unnoticed.
	for i, block := range strings.Split(text, pemBegin)[1:] {
		if !isEncrypted(block) && !isWhole(pemBegin+block) {
			return nil, fmt.Errorf("%s: PEM block %d is damaged or cut short", path, i+1)
		}
	}
	return []byte(text), nil
}

const pemBegin = "-----BEGIN "

func isEncrypted(text string) bool {
	return strings.Contains(text, "ENCRYPTED PRIVATE KEY") || strings.Contains(text, "4,ENCRYPTED")
}

// isWhole checks a certificate's length too, since base64 hides a lost line. It
// parses no further: bundles of roots have some that Go would refuse.
func isWhole(text string) bool {
	block, _ := pem.Decode([]byte(text))
	if block == nil || block.Type != "CERTIFICATE" {
		return block != nil
	}
	rest, err := asn1.Unmarshal(block.Bytes, new(asn1.RawValue))
	return err == nil && len(rest) == 0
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
	if isEncrypted(string(key)) {
		return nil, fmt.Errorf("%s has a passphrase: remove it with `openssl pkey`", keyPath)
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil && bytes.Contains(key, []byte("PRIVATE KEY-")) && bytes.Count(chain, []byte(pemBegin+"CERTIFICATE-")) > 1 {
		err = fmt.Errorf("%w (the key's own certificate must be the first of the chain)", err)
	}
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
