package h2

import (
	"bytes"
	"encoding/binary"

	"golang.org/x/net/http2"

	"github.com/covey-cdn/covey/internal/socket"
)

// output is whole frames, in the order they will be sent. The connection's lock guards it.
type output struct{ socket.Buffer }

const frameHeaderSize = 9

func (o *output) addFrameHeader(kind http2.FrameType, flags http2.Flags, id uint32, length int) {
	o.Open()
	o.B = append(o.B, byte(length>>16), byte(length>>8), byte(length), byte(kind), byte(flags),
		byte(id>>24), byte(id>>16), byte(id>>8), byte(id))
}

func (o *output) addFrame(kind http2.FrameType, flags http2.Flags, id uint32, payload []byte) {
	o.addFrameHeader(kind, flags, id, len(payload))
	o.Append(payload)
}

func (o *output) addWords(kind http2.FrameType, id uint32, words ...uint32) {
	o.addFrameHeader(kind, 0, id, 4*len(words))
	for _, word := range words {
		o.B = binary.BigEndian.AppendUint32(o.B, word)
	}
}

func (o *output) addGoAway(lastStreamID uint32, code http2.ErrCode) {
	o.addWords(http2.FrameGoAway, 0, lastStreamID, uint32(code))
}

func (o *output) addSettings(cfg *Config) {
	var payload []byte
	for _, s := range []http2.Setting{
		{ID: http2.SettingMaxConcurrentStreams, Val: uint32(cfg.MaxStreams)},
		{ID: http2.SettingInitialWindowSize, Val: streamReceiveWindow},
		{ID: http2.SettingMaxHeaderListSize, Val: uint32(cfg.MaxHeaderBytes)},
		{ID: http2.SettingNoRFC7540Priorities, Val: 1},
	} {
		payload = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(payload, uint16(s.ID)), s.Val)
	}
	o.addFrame(http2.FrameSettings, 0, 0, payload)
	o.addWords(http2.FrameWindowUpdate, 0, connReceiveWindow-initialWindow)
}

// queueData frames p, for which the windows must have room. It adds nothing
// for an empty p.
func (c *conn) queueData(id uint32, p []byte, endsStream bool) {
	c.sendWindow -= int64(len(p))
	for len(p) > 0 {
		n := min(len(p), maxFrameSize)
		var flags http2.Flags
		if endsStream && n == len(p) {
			flags = http2.FlagDataEndStream
		}
		c.out.addFrame(http2.FrameData, flags, id, p[:n])
		c.flood.earn(creditPerData)
		c.flood.expectUpdates(n)
		p = p[n:]
	}
}

// beginHeaders starts a header block. The caller appends its fields and calls
// endHeaders without letting go of the lock, since blocks must be sent in the
// order in which they were encoded.
func (c *conn) beginHeaders(id uint32) (start int) {
	start = len(c.out.B)
	c.out.addFrameHeader(http2.FrameHeaders, 0, id, 0)
	c.out.B = c.encoder.beginBlock(c.out.B)
	return start
}

func (o *output) endHeaders(start int, endsStream bool) {
	frame := o.B[start:]
	block := frame[frameHeaderSize:]
	n := min(len(block), maxFrameSize)
	frame[0], frame[1], frame[2] = byte(n>>16), byte(n>>8), byte(n)
	if endsStream {
		frame[4] |= byte(http2.FlagHeadersEndStream)
	}
	if n == len(block) {
		frame[4] |= byte(http2.FlagHeadersEndHeaders)
		return
	}
	id, rest := binary.BigEndian.Uint32(frame[5:]), bytes.Clone(block[n:])
	o.B = o.B[:start+frameHeaderSize+n]
	for ; len(rest) > maxFrameSize; rest = rest[maxFrameSize:] {
		o.addFrame(http2.FrameContinuation, 0, id, rest[:maxFrameSize])
	}
	o.addFrame(http2.FrameContinuation, http2.FlagContinuationEndHeaders, id, rest)
}
