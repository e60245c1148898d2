package report

import (
	"io"
	"strings"
)

// WriteMarkdown writes the table as the manual has them. Its cells are taken to be Markdown already.
func (t Table) WriteMarkdown(w io.Writer) error {
	var text strings.Builder
	if t.Title != "" {
		text.WriteString(t.Title + "\n\n")
	}
	text.WriteString("| " + strings.Join(t.Header, " | ") + " |\n|")
	for column := range t.Header {
		if t.numeric(column) {
			text.WriteString("--:|")
		} else {
			text.WriteString("---|")
		}
	}
	for _, row := range t.Rows {
		text.WriteString("\n| " + strings.Join(row, " | ") + " |")
	}
	_, err := io.WriteString(w, text.String()+"\n")
	return err
}
