package table

import (
	"io"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// rowSeparator is the one that PostgreSQL's json_agg writes.
const rowSeparator = ", \n "

// rendering is a page as JSON. It is made a row at a time, so a slow client holds no second copy of the table.
type rendering struct {
	*page
	// singular leaves out the array around the one row.
	singular bool
	next     int // the row; one past the last stands for the array's end
	buffer   []byte
	unread   []byte
}

func (r *rendering) length() (n int64) {
	for _, row := range r.rows {
		for _, f := range r.fields {
			n += int64(len(f.quoted) + len(r.cell(int(row), f.col)) + len(":,"))
		}
		n += int64(len("{"))
	}
	if r.singular {
		return n
	}
	return n + int64(len("[]")+max(len(r.rows)-1, 0)*len(rowSeparator))
}

func (r *rendering) WriteRange(w fill.Writer, span httpcache.Span) error {
	return fill.Relay(w, r, span.Length)
}

func (r *rendering) Read(p []byte) (n int, err error) {
	for n < len(p) {
		if len(r.unread) == 0 {
			if r.next > len(r.rows) {
				return n, io.EOF
			}
			r.buffer = r.appendPiece(r.buffer[:0], r.next)
			r.unread = r.buffer
			r.next++
		}
		copied := copy(p[n:], r.unread)
		n, r.unread = n+copied, r.unread[copied:]
	}
	return n, nil
}

func (r *rendering) appendPiece(dst []byte, i int) []byte {
	if i == 0 && !r.singular {
		dst = append(dst, '[')
	}
	switch {
	case i == len(r.rows) && r.singular:
		return dst
	case i == len(r.rows):
		return append(dst, ']')
	case i > 0:
		dst = append(dst, rowSeparator...)
	}
	opening := byte('{')
	for _, f := range r.fields {
		dst = append(append(append(append(dst, opening), f.quoted...), ':'), r.cell(int(r.rows[i]), f.col)...)
		opening = ','
	}
	return append(dst, '}')
}
