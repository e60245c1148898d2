package report

import (
	"io"
	"strings"
	"unicode/utf8"
)

// Table is rows of text. Columns of numbers are aligned to the right.
type Table struct {
	Title  string
	Header []string
	Rows   [][]string
}

// numeric reports whether every cell of a column is empty or starts like a number.
func (t Table) numeric(column int) bool {
	for _, row := range t.Rows {
		if column < len(row) && row[column] != "" && strings.IndexAny(row[column], "0123456789+-−–") != 0 {
			return false
		}
	}
	return true
}

// WriteText writes the table for a terminal.
func (t Table) WriteText(w io.Writer) error {
	rows := t.Rows
	if len(t.Header) > 0 {
		rows = append([][]string{t.Header}, rows...)
	}
	var widths []int
	var numeric []bool
	for _, row := range rows {
		for column, cell := range row {
			if column == len(widths) {
				widths, numeric = append(widths, 0), append(numeric, t.numeric(column))
			}
			widths[column] = max(widths[column], utf8.RuneCountInString(cell))
		}
	}
	var text strings.Builder
	if t.Title != "" {
		text.WriteString(t.Title + "\n")
	}
	for _, row := range rows {
		cells := make([]string, len(row))
		for column, cell := range row {
			padding := strings.Repeat(" ", widths[column]-utf8.RuneCountInString(cell))
			if numeric[column] {
				cells[column] = padding + cell
			} else {
				cells[column] = cell + padding
			}
		}
		text.WriteString(strings.TrimRight(strings.Join(cells, "  "), " ") + "\n")
	}
	_, err := io.WriteString(w, text.String())
	return err
}
