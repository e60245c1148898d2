package h2

// smallHit is the largest body that may skip the scheduler.
const smallHit = 2 * maxFrameSize

// tryHit offers the request just read to the hook. It keeps the lock, so that
// no GOAWAY or hang-up comes between taking a request and answering it.
func (c *conn) tryHit() bool {
	defer c.hit.Clear()
	if c.hit.AltSvc = c.cfg.AltSvc; !c.cfg.Hit.Try(&c.request.Request, &c.hit, c.cfg.Logger) {
		return false
	}
	id, body := c.block.streamID, c.hit.Body
	start := c.beginHeaders(id)
	c.out.B = appendStatus(c.out.B, c.hit.Status)
	for _, f := range c.hit.Fields {
		c.out.B = c.encoder.appendField(c.out.B, f.Name, f.Value)
	}
	if c.hit.AltSvc != "" {
		c.out.B = c.encoder.appendField(c.out.B, "Alt-Svc", c.hit.AltSvc)
	}
	c.out.endHeaders(start, len(body) == 0)

	size := int64(len(body))
	if size == 0 || size <= min(smallHit, c.sendWindow, c.streamSendWindow) && len(c.schedule.ready) == 0 && len(c.out.B) < batchSize {
		c.queueData(id, body, true)
		c.flood.earn(creditPerResponse)
	} else {
		st := c.openStream()
		st.owner, c.hit.Owner = c.hit.Owner, nil
		c.setPending(st, body, true)
	}
	if len(c.out.B) >= batchSize {
		c.flush()
	}
	return true
}
