package peer

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/internal/wait"
)

// maxResponseHeader is far above what a holder takes from an origin.
const maxResponseHeader = 16 << 20

const yieldAfter = 256 << 10

var errMalformed = errors.New("the response is malformed")

// A receiver reads a link's frames, and hands them to the streams.
type receiver struct {
	*link
	frames  *http2.Framer
	decoder *hpack.Decoder
	// unreturned is what the link's window has lost.
	unreturned uint32
	unyielded  uint32

	// The header block being read.
	fields     []hpack.HeaderField
	size       int
	endsStream bool
}

func newReceiver(l *link, conn io.Reader) *receiver {
	r := &receiver{link: l, frames: http2.NewFramer(nil, conn)}
	r.frames.SetReuseFrames()
	r.frames.SetMaxReadFrameSize(maxFrameSize)
	r.decoder = hpack.NewDecoder(tableSize, func(f hpack.HeaderField) {
		if r.size += int(f.Size()); r.size <= maxResponseHeader {
			r.fields = append(r.fields, f)
		}
	})
	r.decoder.SetMaxStringLength(maxResponseHeader)
	return r
}

func (r *receiver) run() error {
	for {
		frame, err := r.frames.ReadFrame()
		if err != nil {
			return err
		}
		r.heard.Store(true)
		switch f := frame.(type) {
		case *http2.HeadersFrame:
			r.endsStream = f.StreamEnded()
			err = r.onFragment(f.StreamID, f.HeaderBlockFragment(), f.HeadersEnded())
		case *http2.ContinuationFrame:
			err = r.onFragment(f.StreamID, f.HeaderBlockFragment(), f.HeadersEnded())
		default:
			r.onFrame(frame)
		}
		if err != nil {
			return err
		}
		// The readers pass on what has come while it is in the processor's cache, and its chunks are used again.
		if r.unyielded += frame.Header().Length; r.unyielded > yieldAfter {
			r.unyielded = 0
			runtime.Gosched()
		}
	}
}

func (r *receiver) onFrame(frame http2.Frame) {
	r.mu.Lock()
	defer r.mu.Unlock()
	body := r.streams[frame.Header().StreamID]
	switch f := frame.(type) {
	case *http2.DataFrame:
		if r.unreturned += f.Length; r.unreturned > linkWindow/2 {
			_ = r.framer.WriteWindowUpdate(0, r.unreturned)
			r.unreturned = 0
			wait.Signal(r.due)
		}
		if body != nil {
			body.onData(f.Data(), f.StreamEnded())
		}
	case *http2.RSTStreamFrame:
		if body != nil && f.ErrCode == http2.ErrCodeRefusedStream {
			r.finish(body, errUntaken)
		} else if body != nil {
			r.finish(body, fmt.Errorf("the holder broke off (%v)", f.ErrCode))
		}
	case *http2.GoAwayFrame:
		r.retired = true
		for id, body := range r.streams {
			if id > f.LastStreamID {
				r.finish(body, errUntaken)
			}
		}
	case *http2.PingFrame:
		if !f.IsAck() {
			_ = r.framer.WritePing(true, f.Data)
			wait.Signal(r.due)
		}
	case *http2.SettingsFrame:
		if !f.IsAck() {
			r.onSettings(f)
		}
	}
}

func (r *receiver) onSettings(f *http2.SettingsFrame) {
	if n, set := f.Value(http2.SettingMaxConcurrentStreams); set {
		r.maxStreams = int(min(n, math.MaxInt32))
	}
	if n, set := f.Value(http2.SettingMaxHeaderListSize); set {
		r.maxHeaderSize = int(min(n, math.MaxInt32))
	}
	if n, set := f.Value(http2.SettingHeaderTableSize); set {
		r.encoder.SetMaxDynamicTableSize(n)
	}
	_ = r.framer.WriteSettingsAck()
	wait.Signal(r.due)
}

func (r *receiver) onFragment(id uint32, fragment []byte, last bool) error {
	if _, err := r.decoder.Write(fragment); err != nil || !last {
		return err
	}
	if err := r.decoder.Close(); err != nil {
		return err
	}
	status, header := r.header()
	if r.size > maxResponseHeader {
		status = -1
	}
	clear(r.fields)
	r.fields, r.size = r.fields[:0], 0
	r.mu.Lock()
	defer r.mu.Unlock()
	if body := r.streams[id]; body != nil {
		body.onHeader(status, header, r.endsStream)
	}
	return nil
}

// header returns the block that was just read. Trailers have the status 0.
func (r *receiver) header() (status int, header http.Header) {
	header = make(http.Header, len(r.fields))
	values := make([]string, len(r.fields))
	for i, f := range r.fields {
		if f.Name == ":status" {
			status, _ = strconv.Atoi(f.Value)
			continue
		}
		name := http.CanonicalHeaderKey(f.Name)
		if values[i] = f.Value; header[name] == nil {
			header[name] = values[i : i+1 : i+1]
		} else {
			header[name] = append(header[name], f.Value)
		}
	}
	// An earlier release passes on malformed fields, and has overlooked them in deciding what to share.
	if renamed := httpcache.MendFields(header); renamed["Set-Cookie"] != nil {
		delete(header, "Set-Cookie")
	}
	return status, header
}

// lowerNames spares an allocation for the fields that most hops carry.
var lowerNames = func() map[string]string {
	names := map[string]string{}
	for name := range strings.FieldsSeq(`accept accept-encoding accept-language cookie covey-client covey-page covey-scheme origin
		priority referer sec-ch-ua sec-ch-ua-mobile sec-ch-ua-platform sec-fetch-dest sec-fetch-mode sec-fetch-site user-agent`) {
		names[http.CanonicalHeaderKey(name)] = name
	}
	return names
}()

func lowerName(name string) string {
	if lower, known := lowerNames[name]; known {
		return lower
	}
	return strings.ToLower(name)
}
