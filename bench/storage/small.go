package main

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// A small object has three tags: its own, that of its batch of neighbours, and that of a shelf, whose objects are
// spread evenly over the disk.
const (
	smallSize = 200
	batchSize = 100
	shelves   = 10_000
)

func appendSmallBody(to []byte, object int) []byte {
	start := len(to)
	for len(to) < start+smallSize {
		to = append(strconv.AppendInt(to, int64(object), 10), ' ')
	}
	return to[:start+smallSize]
}

// serveSmall is an origin that takes as little of the machine as it can, until the listener is closed.
func serveSmall(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		go answerSmall(conn)
	}
}

func answerSmall(conn net.Conn) {
	defer conn.Close()
	var object int
	var reply []byte
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		if target, isRequest := bytes.CutPrefix(lines.Bytes(), []byte("GET /objects/")); isRequest {
			number, _, _ := bytes.Cut(target, []byte(" "))
			object, _ = strconv.Atoi(string(number)) // The client checks the body.
		}
		if len(lines.Bytes()) > 0 {
			continue
		}
		reply = fmt.Appendf(reply[:0], "HTTP/1.1 200 OK\r\nCache-Control: max-age=86400\r\nContent-Type: image/png\r\n"+
			"Cache-Tag: item-%d,batch-%d,shelf-%d\r\nContent-Length: %d\r\n\r\n", object, object/batchSize, object%shelves, smallSize)
		reply = appendSmallBody(reply, object)
		if _, err := conn.Write(reply); err != nil {
			return
		}
	}
}

// series is count objects, step apart.
type series struct{ first, step, count int }

// get asks for every object, pipelined on many connections. It checks the bodies, and counts the hits.
func (s series) get(ctx context.Context, addr string) (int, error) {
	const connections, depth = 32, 64
	var next, hits atomic.Int64
	group, ctx := errgroup.WithContext(ctx)
	for range min(connections, s.count/depth+1) {
		group.Go(func() error {
			conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
			if err != nil {
				return err
			}
			defer conn.Close()
			defer context.AfterFunc(ctx, func() { conn.Close() })()
			for in := bufio.NewReader(conn); ; {
				at := int(next.Add(depth)) - depth
				if at >= s.count {
					return nil
				}
				n, err := series{s.first + at*s.step, s.step, min(depth, s.count-at)}.exchange(conn, in)
				if hits.Add(int64(n)); err != nil {
					return err
				}
			}
		})
	}
	err := group.Wait()
	return int(hits.Load()), err
}

func (s series) exchange(out io.Writer, in *bufio.Reader) (hits int, err error) {
	var text []byte
	for i := range s.count {
		text = fmt.Appendf(text, "GET /objects/%d HTTP/1.1\r\nHost: %s\r\n\r\n", s.first+i*s.step, site)
	}
	if _, err := out.Write(text); err != nil {
		return 0, err
	}
	var body bytes.Buffer
	for i := range s.count {
		resp, err := http.ReadResponse(in, nil)
		if err != nil {
			return hits, err
		}
		body.Reset()
		_, err = body.ReadFrom(resp.Body)
		if resp.Body.Close(); err != nil {
			return hits, err
		}
		object := s.first + i*s.step
		if text = appendSmallBody(text[:0], object); !bytes.Equal(body.Bytes(), text) {
			return hits, fmt.Errorf("object %d has status %d and a wrong body", object, resp.StatusCode)
		}
		if strings.Contains(resp.Header.Get("Cache-Status"), "; hit") {
			hits++
		}
	}
	return hits, nil
}
