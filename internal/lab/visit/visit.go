// Package visit sends the single requests of experiments and benchmarks.
package visit

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
)

// Request is for a site's host name, at the server that its URL names.
type Request struct{ Method, URL, Host, Body string }

// Do copies the response's body to w. Any status but 200 and 204 is an error.
func (r Request) Do(ctx context.Context, via http.RoundTripper, w io.Writer) (header http.Header, length int64, err error) {
	req, err := http.NewRequestWithContext(ctx, r.Method, r.URL, strings.NewReader(r.Body))
	if err != nil {
		return nil, 0, err
	}
	req.Host = r.Host
	resp, err := via.RoundTrip(req)
	if err != nil {
		return nil, 0, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK && resp.StatusCode != http.StatusNoContent {
		reason, _ := io.ReadAll(io.LimitReader(resp.Body, 200))
		return nil, 0, fmt.Errorf("%s %s: %s: %s", req.Method, req.URL.Path, resp.Status, bytes.TrimSpace(reason))
	}
	length, err = io.Copy(w, resp.Body)
	return resp.Header, length, err
}
