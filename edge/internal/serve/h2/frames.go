package h2

import (
	"golang.org/x/net/http2"
)

var (
	errProtocol    = http2.ConnectionError(http2.ErrCodeProtocol)
	errFlowControl = http2.ConnectionError(http2.ErrCodeFlowControl)
)

func streamError(id uint32, code http2.ErrCode) error {
	return http2.StreamError{StreamID: id, Code: code}
}

// onFrame acts on a frame whose form and order the Framer has checked.
func (c *conn) onFrame(frame http2.Frame) error {
	switch f := frame.(type) {
	case *http2.HeadersFrame:
		return c.onHeaders(f)
	case *http2.ContinuationFrame:
		return c.onFragment(f.HeaderBlockFragment(), f.HeadersEnded())
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.awaitRoom()
	switch f := frame.(type) {
	case *http2.DataFrame:
		return c.onData(f)
	case *http2.WindowUpdateFrame:
		return c.onWindowUpdate(f)
	}
	if err := c.flood.spend(1); err != nil {
		return err
	}
	switch f := frame.(type) {
	case *http2.SettingsFrame:
		return c.onSettings(f)
	case *http2.RSTStreamFrame:
		return c.onReset(f)
	case *http2.PriorityUpdateFrame:
		return c.onPriorityUpdate(f)
	case *http2.PingFrame:
		c.onPing(f)
	case *http2.GoAwayFrame:
		c.stopAccepting()
	case *http2.PriorityFrame:
		if f.StreamDep == f.StreamID {
			return streamError(f.StreamID, http2.ErrCodeProtocol)
		}
	case *http2.PushPromiseFrame:
		return errProtocol
	}
	return nil
}

func (c *conn) onPing(f *http2.PingFrame) {
	if !f.IsAck() {
		c.out.addFrame(http2.FramePing, http2.FlagPingAck, 0, f.Data[:])
	} else if f.Data == drainPing && c.phase == warned {
		c.stopAccepting()
	}
}

func (c *conn) onSettings(f *http2.SettingsFrame) error {
	if f.IsAck() {
		return nil
	}
	if err := c.flood.spend(f.NumSettings()); err != nil {
		return err
	}
	if err := f.ForeachSetting(c.applySetting); err != nil {
		return err
	}
	c.out.addFrame(http2.FrameSettings, http2.FlagSettingsAck, 0, nil)
	return nil
}

func (c *conn) applySetting(s http2.Setting) error {
	if err := s.Valid(); err != nil {
		return err
	}
	switch s.ID {
	case http2.SettingHeaderTableSize:
		c.encoder.setLimit(s.Val)
	case http2.SettingNoRFC7540Priorities:
		if s.Val > 1 {
			return errProtocol
		}
	case http2.SettingInitialWindowSize:
		change := int64(s.Val) - c.streamSendWindow
		c.streamSendWindow = int64(s.Val)
		for _, st := range c.streams {
			if st.sendWindow += change; st.sendWindow > maxWindow {
				return errFlowControl
			}
			c.schedule.update(st)
		}
	}
	return nil
}

func (c *conn) onWindowUpdate(f *http2.WindowUpdateFrame) error {
	if err := c.flood.spendUpdate(); err != nil {
		return err
	}
	if f.StreamID == 0 {
		if c.sendWindow += int64(f.Increment); c.sendWindow > maxWindow {
			return errFlowControl
		}
		return nil
	}
	if c.isIdle(f.StreamID) {
		return errProtocol
	}
	if st := c.streams[f.StreamID]; st != nil {
		if st.sendWindow += int64(f.Increment); st.sendWindow > maxWindow {
			return streamError(st.id, http2.ErrCodeFlowControl)
		}
		c.schedule.update(st)
	}
	return nil
}

func (c *conn) onReset(f *http2.RSTStreamFrame) error {
	if c.isIdle(f.StreamID) {
		return errProtocol
	}
	if st := c.streams[f.StreamID]; st != nil {
		c.closeStream(st, streamError(st.id, f.ErrCode))
	}
	return c.flood.spend(resetCost - 1)
}

func (c *conn) onPriorityUpdate(f *http2.PriorityUpdateFrame) error {
	id := f.PrioritizedStreamID
	if id%2 == 0 {
		return errProtocol
	}
	if st := c.streams[id]; st != nil {
		c.schedule.reprioritize(st, parsePriority(f.Priority))
	} else if c.isIdle(id) {
		c.schedule.remember(id, parsePriority(f.Priority))
	}
	return nil
}
