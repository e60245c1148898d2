package routes

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"hash"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/idna"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/urlpart"
)

// A signed URL's query ends with these two parameters. Another scheme would take other names.
const (
	expiresParameter   = "covey-expires="
	signatureParameter = "&covey-signature="
)

// signedTarget is a request target taken apart.
type signedTarget struct {
	// bare is the target before it was signed, and covered all that precedes the signature's parameter.
	bare, covered      string
	expires, signature string
}

// splitSigned leaves a target without both parameters whole, in bare.
func splitSigned(target string) signedTarget {
	query := strings.IndexByte(target, '?')
	if query < 0 || !strings.Contains(target[query:], signatureParameter) {
		return signedTarget{bare: target}
	}
	end := strings.LastIndex(target, signatureParameter)
	start := max(strings.LastIndexByte(target[:end], '&'), query)
	expires, found := strings.CutPrefix(target[start+1:end], expiresParameter)
	if !found {
		return signedTarget{bare: target}
	}
	return signedTarget{target[:start], target[:end], expires, target[end+len(signatureParameter):]}
}

// Unsigned returns a URL or target without its signature, if it has one.
func Unsigned(target string) string { return splitSigned(target).bare }

// key holds ready HMAC states, so that checking a hit allocates nothing.
type key struct{ signers sync.Pool }

type signer struct {
	hash.Hash
	room []byte
}

func newKey(secret config.Secret) *key {
	return &key{sync.Pool{New: func() any { return &signer{Hash: hmac.New(sha256.New, []byte(secret))} }}}
}

func (k *key) sign(host, covered string) (signature [2 * sha256.Size]byte) {
	s := k.signers.Get().(*signer)
	defer k.signers.Put(s)
	s.Reset()
	// Not the port, which a load balancer may change.
	s.room = append(append(s.room[:0], urlpart.Hostname(host)...), covered...)
	s.Write(s.room)
	s.room = s.Sum(s.room[:0])
	hex.Encode(signature[:], s.room)
	return signature
}

// verify returns why the target is refused, or Pass.
func (t signedTarget) verify(keys []*key, host string, now time.Time) Action {
	var given [2 * sha256.Size]byte
	if len(t.signature) != len(given) {
		return BadSignature
	}
	copy(given[:], t.signature)
	for _, k := range keys {
		if want := k.sign(host, t.covered); !hmac.Equal(given[:], want[:]) {
			continue
		}
		if expires, err := strconv.ParseInt(t.expires, 10, 64); err != nil || now.Unix() >= expires {
			return Expired
		}
		return Pass
	}
	return BadSignature
}

// Link is a URL spelt so that a browser sends it unchanged, which a signature depends on.
type Link struct{ Scheme, Host, Target, Fragment string }

// ParseLink reads a URL as a person would type or paste it. It drops an earlier signature.
func ParseLink(text string) (Link, error) {
	rest, fragment, _ := strings.Cut(strings.TrimSpace(text), "#")
	scheme, rest, _ := strings.Cut(rest, "://")
	end := strings.IndexAny(rest+"/", "/?")
	host, err := idna.Punycode.ToASCII(strings.ToLower(rest[:end]))
	if scheme = strings.ToLower(scheme); err != nil || scheme != "http" && scheme != "https" || !isHostname(urlpart.Hostname(host)) {
		return Link{}, fmt.Errorf("%q is not a URL such as https://www.example.com/video.mp4", text)
	}
	target := "/" + strings.TrimPrefix(Unsigned(rest[end:]), "/")
	target = escape(target, strings.TrimSuffix(safeAsSent, "'")) // Browsers escape that one in a query.
	path, _, _ := strings.Cut(target, "?")
	if _, err := url.PathUnescape(path); err != nil {
		return Link{}, fmt.Errorf("%q has a %% that starts no escape; write it as %%25", text)
	}
	if _, dotted := resolve(appendDecoded(nil, path)); dotted {
		return Link{}, fmt.Errorf("%q has a . or .. in its path, which a browser would remove", text)
	}
	return Link{scheme, host, target, escape(fragment, safeAsSent)}, nil
}

// Sign returns the link's URL, good until a time.
func (l Link) Sign(secret config.Secret, expires time.Time) string {
	target := newKey(secret).signTarget(l.Host, l.Target, strconv.FormatInt(expires.Unix(), 10))
	return strings.TrimSuffix(l.Scheme+"://"+l.Host+target+"#"+l.Fragment, "#")
}

func (k *key) signTarget(host, target, expires string) string {
	covered := withParameters(target, expiresParameter+expires)
	signature := k.sign(host, covered)
	return covered + signatureParameter + string(signature[:])
}

func withParameters(target, parameters string) string {
	switch {
	case parameters == "":
		return target
	case strings.Contains(target, "?"):
		return target + "&" + parameters
	}
	return target + "?" + parameters
}
