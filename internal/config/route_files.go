package config

import (
	"cmp"
	"fmt"
	"mime"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/http/httpguts"
)

// RequestHeaders are added to requests for an origin, by canonical name.
type RequestHeaders map[string]HeaderValue

// HeaderValue is given as text or as a file. With neither, the header is removed.
type HeaderValue struct {
	Text Secret
	File string `key:"file" check:"file"`
}

// Read returns the values, with those of files read.
func (h RequestHeaders) Read() (map[string]Secret, error) {
	values := make(map[string]Secret, len(h))
	for name, value := range h {
		if values[name] = value.Text; value.File == "" {
			continue
		}
		secret, err := ReadSecret(value.File)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		if values[name] = secret; !httpguts.ValidHeaderFieldValue(string(secret)) {
			return nil, fmt.Errorf("%s: %s has a control character", name, value.File)
		}
	}
	return values, nil
}

// ReadSigningKey reads a key for signed URLs.
func ReadSigningKey(path string) (Secret, error) {
	// Whoever has one signed URL can try keys against it at leisure.
	const shortest = 16
	key, err := ReadSecret(path)
	if err == nil && len(key) < shortest {
		return "", fmt.Errorf("%s holds fewer than %d bytes; make a key with `openssl rand -hex 32`", path, shortest)
	}
	return key, err
}

// ErrorPage is what a site shows when its origin gives no response.
type ErrorPage struct {
	ContentType string
	Body        string
}

// ReadErrorPage returns nil for an empty path. The page is sent byte for byte,
// so one that is not UTF-8 is left to name its own encoding.
func ReadErrorPage(path string) (*ErrorPage, error) {
	const largest = 256 * KiB
	if path == "" {
		return nil, nil
	}
	body, err := readBytes(path, largest)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	} else if len(body) == 0 {
		return nil, fmt.Errorf("%s is empty", path)
	}
	extension := strings.ToLower(filepath.Ext(path))
	kind := cmp.Or(mime.TypeByExtension(extension), "text/html")
	if kind, _, _ = strings.Cut(kind, ";"); strings.HasPrefix(kind, "text/") && utf8.Valid(body) && !slices.Contains(body, 0) {
		kind += "; charset=utf-8"
	}
	return &ErrorPage{ContentType: kind, Body: string(body)}, nil
}

// tryRouteFiles reads the files that a site's options and routes name.
func tryRouteFiles(options *SiteOptions, routes []Route) *fault {
	if _, err := ReadErrorPage(options.ErrorPage); err != nil {
		return faultf("error_page", "%w", err)
	}
	if _, err := options.RequestHeaders.Read(); err != nil {
		return faultf("request_headers", "%w", err)
	}
	for _, route := range routes {
		if _, err := route.RequestHeaders.Read(); err != nil {
			return faultf("routes", "request_headers: %w", err)
		}
		if _, _, err := ReadRoots(route.OriginCA); err != nil {
			return faultf("routes", "origin_ca: %w", err)
		}
		for _, path := range route.SignedWith {
			if _, err := ReadSigningKey(path); err != nil {
				return faultf("routes", "signed_with: %w", err)
			}
		}
	}
	return nil
}
