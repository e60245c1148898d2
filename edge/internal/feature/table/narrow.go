package table

import (
	"bufio"
	"bytes"
	"encoding/json"
	"io"
)

// narrowing cuts whole rows down to the columns that a writer selected, a row at a time.
type narrowing struct {
	source   *bufio.Reader
	selected []selection
	decoder  *json.Decoder
	array    bool
	rows     int
	unread   bytes.Buffer
	err      error
}

// narrowed reads an array of rows, or one row alone.
func narrowed(rows io.Reader, selected []selection) io.Reader {
	return &narrowing{source: bufio.NewReader(rows), selected: selected}
}

func (n *narrowing) Read(p []byte) (int, error) {
	for n.unread.Len() == 0 {
		if n.err != nil {
			return 0, n.err
		}
		n.err = n.advance()
	}
	return n.unread.Read(p)
}

func (n *narrowing) advance() error {
	if n.decoder == nil {
		first, _ := n.source.Peek(1)
		if n.decoder, n.array = json.NewDecoder(n.source), string(first) == "["; n.array {
			n.unread.WriteByte('[')
			_, err := n.decoder.Token()
			return err
		}
	}
	if n.array && !n.decoder.More() {
		if _, err := n.decoder.Token(); err != nil {
			return io.ErrUnexpectedEOF
		}
		n.unread.WriteByte(']')
		return io.EOF
	}
	var row json.RawMessage
	if n.decoder.Decode(&row) != nil || row[0] != '{' {
		return errNotRows
	}
	if n.rows++; n.rows > 1 {
		n.unread.WriteString(rowSeparator)
	}
	if n.writeRow(row); !n.array {
		return io.EOF
	}
	return nil
}

func (n *narrowing) writeRow(row []byte) {
	n.unread.WriteByte('{')
	separator := ""
	for _, s := range n.selected {
		for name, cell := range parts(row) {
			if s.column == string(plain(name)) {
				name = quote(s.alias)
			} else if s.column != "*" {
				continue
			}
			n.unread.WriteString(separator + string(name) + ":" + string(cell))
			separator = ","
		}
	}
	n.unread.WriteByte('}')
}
