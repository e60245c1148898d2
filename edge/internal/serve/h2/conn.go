package h2

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
	"github.com/covey-cdn/covey/internal/socket"
)

// The protocol's own numbers.
const (
	maxFrameSize  = 16 << 10 // every peer accepts it, and we accept no more
	initialWindow = 1<<16 - 1
	maxWindow     = 1<<31 - 1
	maxStreamID   = 1<<31 - 1
	tableSize     = 4096
)

// conn is one client connection.
type conn struct {
	server   *Server
	cfg      *Config
	sock     *socket.Conn
	secure   *tls.Conn // nil in cleartext
	tlsState *tls.ConnectionState
	ctx      context.Context

	// Only the loop touches these.
	input   io.Reader
	framer  *http2.Framer
	decoder *hpack.Decoder
	block   headerBlock
	request request
	hit     fastpath.Response
	word    [4]byte
	update  http2.WindowUpdateFrame

	// awaitedSince is when the preface or an unfinished header block began.
	awaitedSince atomic.Int64

	mu           sync.Mutex
	streams      map[uint32]*stream
	lastStreamID uint32
	lastAccepted uint32 // as told in the last GOAWAY
	handlers     int    // may outlive their streams
	recentResets resetLog
	idleSince    time.Duration
	flood        floodGuard
	phase        phase
	phaseSince   time.Duration

	receive          inflow
	sendWindow       int64
	streamSendWindow int64 // what a new stream starts with
	encoder          encoder
	schedule         schedule
	out              output
	writing          bool // someone is in pump
	gathering        bool // a handler will flush once the others have had their turn
	outTaken         sync.Cond
}

func newConn(s *Server, sock *socket.Conn, secure *tls.Conn, received []byte) *conn {
	c := &conn{
		server: s, cfg: &s.cfg, sock: sock, secure: secure,
		ctx:              context.WithValue(context.Background(), http.LocalAddrContextKey, sock.LocalAddr()),
		streams:          make(map[uint32]*stream),
		idleSince:        s.now(),
		flood:            floodGuard{trusted: s.cfg.Trusted, credit: maxCredit},
		receive:          inflow{window: connReceiveWindow},
		sendWindow:       initialWindow,
		streamSendWindow: initialWindow,
		encoder:          encoder{limit: tableSize},
	}
	c.outTaken.L = &c.mu
	c.request.Protocol, c.request.RemoteAddr = "HTTP/2.0", sock.RemoteAddr().String()
	if secure != nil {
		state := secure.ConnectionState()
		c.input, c.tlsState, c.request.TLS = secure, &state, true
	} else {
		c.input = bufio.NewReader(sock)
	}
	if len(received) > 0 {
		c.input = io.MultiReader(bytes.NewReader(received), c.input)
	}
	c.framer = http2.NewFramer(nil, c.input)
	c.framer.SetMaxReadFrameSize(maxFrameSize)
	c.framer.SetReuseFrames()
	c.decoder = hpack.NewDecoder(tableSize, c.onField)
	c.awaitedSince.Store(int64(s.now()))
	c.out.addSettings(c.cfg)
	sock.LimitUnsent(kernelBacklog)
	sock.BeforeRead = func() {
		c.mu.Lock()
		c.flush()
		c.mu.Unlock()
	}
	return c
}

// serve is the connection's loop.
func (c *conn) serve() {
	err := c.readPreface()
	for err == nil {
		err = c.readFrame()
	}
	if errors.Is(err, http2.ErrFrameTooLarge) {
		err = http2.ConnectionError(http2.ErrCodeFrameSize)
	}
	if code, ok := errors.AsType[http2.ConnectionError](err); ok {
		c.cfg.Logger.Debug("closing an HTTP/2 connection", "client", c.request.RemoteAddr, "error", err)
		c.fail(http2.ErrCode(code))
	}
}

func (c *conn) readPreface() error {
	if c.tlsState != nil && !adequate(c.tlsState) {
		return http2.ConnectionError(http2.ErrCodeInadequateSecurity)
	}
	preface := make([]byte, len(http2.ClientPreface))
	if _, err := io.ReadFull(c.input, preface); err != nil {
		return err
	}
	if string(preface) != http2.ClientPreface {
		return errProtocol
	}
	frame, err := c.framer.ReadFrame()
	if err != nil {
		return err
	}
	if settings, ok := frame.(*http2.SettingsFrame); !ok || settings.IsAck() {
		return errProtocol
	}
	c.awaitedSince.Store(0)
	return c.onFrame(frame)
}

// adequate applies RFC 9113, section 9.2: ephemeral keys and an AEAD cipher.
func adequate(state *tls.ConnectionState) bool {
	switch state.CipherSuite {
	case tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
		tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
		tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, tls.TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256:
		return true
	}
	return state.Version >= tls.VersionTLS13
}

// readFrame reads and acts on one frame. An error ends the connection.
func (c *conn) readFrame() error {
	header, err := c.framer.ReadFrameHeader()
	if err != nil {
		return err
	}
	if header.Type == http2.FrameHeaders {
		c.awaitedSince.Store(int64(c.server.now()))
	}
	frame, err := c.readPayload(header)
	if err == nil {
		err = c.onFrame(frame)
	} else if _, ok := errors.AsType[http2.StreamError](err); ok && header.Type == http2.FrameHeaders {
		return errProtocol // a block that cannot be decoded leaves the HPACK state unknown
	}
	if err == nil {
		return nil
	}
	fault, ok := errors.AsType[http2.StreamError](err)
	if !ok {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.isIdle(fault.StreamID) {
		return http2.ConnectionError(fault.Code) // an idle stream cannot be reset
	}
	c.awaitRoom()
	c.reset(fault.StreamID, fault.Code)
	return c.flood.spend(1)
}

// readPayload spares the Framer's allocation for a window update, of which some clients send one for each read.
func (c *conn) readPayload(header http2.FrameHeader) (http2.Frame, error) {
	if header.Type != http2.FrameWindowUpdate || header.Length != uint32(len(c.word)) {
		return c.framer.ReadFrameForHeader(header)
	}
	if _, err := io.ReadFull(c.input, c.word[:]); err != nil {
		return nil, err
	}
	c.update = http2.WindowUpdateFrame{FrameHeader: header, Increment: binary.BigEndian.Uint32(c.word[:]) & maxWindow}
	if c.update.Increment == 0 {
		return nil, streamError(header.StreamID, http2.ErrCodeProtocol) // On stream 0, which is idle, it ends the connection.
	}
	return &c.update, nil
}

// close ends the connection at once. It may be called again.
func (c *conn) close() {
	c.sock.Close()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.abandon(closed)
}

// abandon moves to a phase in which no stream can go on.
func (c *conn) abandon(next phase) {
	c.enter(next)
	for _, st := range c.streams {
		c.closeStream(st, net.ErrClosed)
	}
	c.outTaken.Broadcast()
}
