// Package report writes results as tables for a terminal, or as one HTML page
// of charts and tables that needs no other file, no script and no network. All
// text is plain text.
package report

import (
	"bytes"
	_ "embed" // for the template
	"html/template"
	"io"
	"os"
	"strings"
)

// Page is a whole report.
type Page struct {
	Title    string
	Intro    string
	Sections []Section
}

// Section is a heading with its text, charts and tables, each optional. A
// blank line in Text, or in a page's Intro, starts a paragraph.
type Section struct {
	Title  string
	Text   string
	Charts []Chart
	Tables []Table
}

//go:embed page.html
var pageTemplate string

// Write writes the page as HTML.
func (p Page) Write(w io.Writer) error {
	// One painter gives a series the same look in every chart.
	painter := new(painter)
	page, err := template.New("page").Funcs(template.FuncMap{
		"paragraphs": func(text string) []string { return strings.Split(text, "\n\n") },
		"paint":      painter.paint,
		"numeric":    Table.numeric,
	}).Parse(pageTemplate)
	if err != nil {
		return err
	}
	return page.Execute(w, p)
}

// WriteFile writes the page to a file, which is untouched if a chart fails.
func (p Page) WriteFile(path string) error {
	var html bytes.Buffer
	if err := p.Write(&html); err != nil {
		return err
	}
	return os.WriteFile(path, html.Bytes(), 0o666)
}
