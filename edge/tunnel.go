package edge

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

var errUnaskedSwitch = errors.New("the origin switched protocols in a way that was not asked for")

// tunnel joins client and origin once they have agreed on WebSocket, until either closes or the edge does.
func (x *exchange) tunnel(resp *http.Response) step {
	defer resp.Body.Close()
	server, duplex := resp.Body.(io.ReadWriteCloser)
	protocol := resp.Header.Get("Upgrade")
	if !duplex {
		return x.originFailed(errUnaskedSwitch)
	}
	client, buffered, err := http.NewResponseController(x.w).Hijack()
	if err != nil {
		return x.originFailed(err)
	}
	defer client.Close()
	_ = client.SetDeadline(time.Time{})
	defer context.AfterFunc(x.edge.life, func() { client.Close(); server.Close() })()

	x.Status = resp.StatusCode
	h := resp.Header
	x.CleanResponse(h)
	x.setRequestID(h)
	h.Set("Connection", "Upgrade")
	h.Set("Upgrade", protocol)
	h.Add("Cache-Status", string(httpcache.Status{Forward: x.Cache.Forward}.Append(nil, x.edge.cacheName)))
	_, _ = buffered.WriteString("HTTP/1.1 101 Switching Protocols\r\n")
	_ = h.Write(buffered)
	_, _ = buffered.WriteString("\r\n")
	if buffered.Flush() != nil {
		return nil
	}

	uploaded := make(chan struct{})
	go func() {
		defer close(uploaded)
		_, _ = io.Copy(server, buffered.Reader)
		server.Close()
	}()
	x.Sent, _ = io.Copy(client, server)
	client.Close()
	server.Close()
	<-uploaded
	return nil
}
