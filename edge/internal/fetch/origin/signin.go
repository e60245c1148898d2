package origin

import (
	"io"
	"net/http"
	"time"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// NTLM and Negotiate sign in a connection, not a request. One that has carried them is kept only between a
// challenge and its answer, and only for that client. It is not kept once signed in, even for the same client's
// connection, since a balancer in front of the edge may put several users on that.

// challengeLife is how long a connection waits for the answer to a challenge.
const challengeLife = 10 * time.Second

func signsIn(req *http.Request) bool {
	return httpcache.SignsInConnection(httpcache.Header(req.Header))
}

// signer names the client of a request that signs in, if its RemoteAddr is the client's connection. Otherwise it is empty.
func signer(req *http.Request) string {
	if req.RemoteAddr == "" || !signsIn(req) {
		return ""
	}
	return " " + req.RemoteAddr + " " + req.Header.Get("X-Forwarded-For") + " " + req.Host
}

// challenged returns the connection on which the request's client has been challenged, or nil.
func (cs *connections) challenged(to *endpoint, req *http.Request) *conn {
	client := signer(req)
	if client == "" {
		return nil
	}
	c := cs.take(to.key + client)
	if c != nil && (!c.meets(anyOpen, time.Now()) || !c.quiet()) {
		c.close()
		return nil
	}
	return c
}

// afterSignIn reports whether a connection that has carried a sign-in may be kept, and makes it its client's alone.
func (c *conn) afterSignIn(to *endpoint, req *http.Request, resp *http.Response) (keep bool) {
	client := signer(req)
	c.key = to.key + client
	if limit := c.answered.Add(challengeLife); limit.Before(c.expires) {
		c.expires = limit
	}
	return client != "" && resp.StatusCode == http.StatusUnauthorized && httpcache.ContinuesSignIn(httpcache.Header(resp.Header))
}

// signInOverHTTP2 gives the request a link of its own. HTTP/2 has no sign-in of several steps.
func (c *Client) signInOverHTTP2(to *endpoint, req *http.Request, body *requestBody, sent *bool) (*http.Response, error) {
	alone := *to
	alone.key = "" // which no request looks for
	l, err := c.links.dial(req.Context(), &alone, c.maxHeaderBytes)
	if err != nil {
		return nil, err
	}
	c.countConnection(false)
	resp, left, err := l.send(to, req, newReplay(body))
	if *sent = *sent || left; err != nil {
		l.conn.close()
		return nil, err
	}
	resp.Body = lastBody{resp.Body, l.conn}
	return resp, nil
}

// lastBody closes its connection with itself.
type lastBody struct {
	io.ReadCloser
	conn *conn
}

func (b lastBody) Close() error {
	defer b.conn.close()
	return b.ReadCloser.Close()
}
