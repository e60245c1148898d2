package api

// Before reports whether p is earlier than q: in an earlier log, or less far in
// the same one.
func (p *LogPosition) Before(q *LogPosition) bool {
	if p.GetLog() != q.GetLog() {
		return p.GetLog() < q.GetLog()
	}
	return p.GetSequence() < q.GetSequence()
}
