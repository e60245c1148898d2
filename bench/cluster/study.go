package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

// A study is one experiment's input and findings. It may start several clusters.
type study struct {
	options
	scratch string
	set     *pageset.Set

	findings [][]string
	missed   []string
	sections []report.Section
}

func newStudy(o options, set *pageset.Set) (*study, error) {
	scratch, err := os.MkdirTemp("", "covey-cluster")
	if err != nil {
		return nil, err
	}
	s := &study{options: o, scratch: scratch, set: set}
	if err := s.writePages(); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (s *study) pageFile() string { return filepath.Join(s.scratch, "pages.jsonl") }

// writePages writes a copy that the containers' user can read.
func (s *study) writePages() error {
	file, err := os.Create(s.pageFile())
	if err != nil {
		return err
	}
	return errors.Join(s.set.Write(file), file.Chmod(0o644), file.Close())
}

func (s *study) close() { _ = os.RemoveAll(s.scratch) }

func (s *study) minutes(n float64) time.Duration { return time.Duration(n * float64(s.minute)) }

// note records a figure that has no target.
func (s *study) note(what, figure string) {
	s.findings = append(s.findings, []string{what, figure, "", ""})
}

// check records a figure beside its target. A miss fails the run at its end.
func (s *study) check(what, figure, target string, met bool) {
	verdict := "met"
	if !met {
		verdict = "MISSED"
		s.missed = append(s.missed, fmt.Sprintf("%s: %s, want %s", what, figure, target))
	}
	s.findings = append(s.findings, []string{what, figure, target, verdict})
}

func (s *study) checkNone(what string, count int) { s.check(what, fmt.Sprint(count), "0", count == 0) }

func (s *study) checkWithin(what string, took, limit time.Duration) {
	s.check(what, seconds(took), "under "+seconds(limit), took < limit)
}

func (s *study) checkDip(steady, p phase, points float64) {
	dip := 100 * (steady.hitRatio() - p.hitRatio())
	s.check(p.name+": hit ratio below steady", fmt.Sprintf("%.1f points", dip), fmt.Sprint("at most ", points), dip <= points)
}

func (s *study) publish(title string) error {
	if len(s.findings)+len(s.sections) == 0 {
		return nil
	}
	kind := "real"
	if s.set.Synthetic {
		kind = "synthetic"
	}
	findings := report.Table{Header: []string{"finding", "measured", "target", ""}, Rows: s.findings}
	page := report.Page{
		Title: title,
		Intro: fmt.Sprintf("Containers on one machine serve %d %s pages with %d objects, at %g views a second.",
			len(s.set.Pages), kind, len(s.set.Objects), s.rate),
		Sections: append(s.sections, report.Section{Title: "Findings", Tables: []report.Table{findings}}),
	}
	fmt.Printf("%s\n%s\n", page.Title, page.Intro)
	var errs []error
	for _, section := range page.Sections {
		for _, table := range section.Tables {
			fmt.Printf("\n%s\n", section.Title)
			errs = append(errs, table.WriteText(os.Stdout))
		}
	}
	if err := errors.Join(os.MkdirAll(filepath.Dir(s.report), 0o777), page.WriteFile(s.report)); err != nil {
		return err
	}
	progress("wrote " + s.report)
	if len(s.missed) > 0 {
		errs = append(errs, errors.New(strings.Join(s.missed, "; ")))
	}
	return errors.Join(errs...)
}

func progress(text string) { fmt.Fprintln(os.Stderr, time.Now().Format(time.TimeOnly), text) }

func seconds(d time.Duration) string { return fmt.Sprintf("%.1f s", d.Seconds()) }
