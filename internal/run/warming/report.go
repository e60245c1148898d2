package warming

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/covey-cdn/covey/internal/redact"
	"github.com/covey-cdn/covey/internal/run/admin"
)

// maxListed bounds each list of a report.
const maxListed = 200

// Report counts a URL once for each region.
type Report struct {
	Warmed      int64 `json:"warmed"`
	WarmedBytes int64 `json:"warmed_bytes"`
	Cached      int64 `json:"cached"`
	Uncacheable int64 `json:"uncacheable"`
	Failed      int64 `json:"failed"`
	Skipped     int64 `json:"skipped"`
	// Groups has the same counts by region and reason, the largest first.
	Groups  []Group         `json:"groups"`
	Missing []admin.Missing `json:"missing"`
	// Notes say what was left out of the sitemaps that an index named.
	Notes []string `json:"notes"`
}

// Group is the URLs that fared alike.
type Group struct {
	Result  string `json:"result"`
	Region  string `json:"region,omitempty"`
	Reason  string `json:"reason,omitempty"`
	Count   int64  `json:"count"`
	Example string `json:"example"`
}

type total struct {
	result, label string
	count         *int64
}

func (r *Report) totals() []total {
	return []total{
		{admin.Warmed, "Warmed", &r.Warmed}, {admin.Cached, "Already cached", &r.Cached}, {admin.Uncacheable, "Uncacheable", &r.Uncacheable},
		{admin.Failed, "Failed", &r.Failed}, {admin.Skipped, "Skipped", &r.Skipped},
	}
}

func (r *Report) add(url string, result admin.WarmResult) {
	for _, t := range r.totals() {
		if t.result == result.Result {
			*t.count++
		}
	}
	if result.Result == admin.Warmed {
		r.WarmedBytes += result.SizeBytes
	}
	find := func() int {
		return slices.IndexFunc(r.Groups, func(g Group) bool {
			return g.Result == result.Result && g.Region == result.Region && g.Reason == result.Reason
		})
	}
	if find() < 0 && len(r.Groups) >= maxListed && result.Reason != "" {
		result.Reason = "other reasons"
	}
	if i := find(); i >= 0 {
		r.Groups[i].Count++
	} else {
		r.Groups = append(r.Groups, Group{result.Result, result.Region, result.Reason, 1, url})
	}
}

func (r *Report) addMissing(all []admin.Missing) {
	for _, m := range all {
		if len(r.Missing) < maxListed && !slices.ContainsFunc(r.Missing, func(known admin.Missing) bool { return known.Region == m.Region && known.Edge == m.Edge }) {
			r.Missing = append(r.Missing, m)
		}
	}
}

func (r *Report) addNote(note string) {
	if len(r.Notes) < maxListed {
		r.Notes = append(r.Notes, redact.Printable(note))
	}
}

func (r *Report) sort() {
	slices.SortFunc(r.Groups, func(a, b Group) int {
		return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Result, b.Result), cmp.Compare(a.Region, b.Region), cmp.Compare(a.Reason, b.Reason))
	})
}

func where(region string) string {
	if region == "" {
		return ""
	}
	return " in " + redact.Printable(region)
}

func line(url string, result admin.WarmResult) string {
	return strings.TrimSuffix(fmt.Sprintf("%-11s %s%s: %s", result.Result, url, where(result.Region), result.Reason), ": ")
}

// WriteText writes r for people.
func (r Report) WriteText(w io.Writer) error {
	var text strings.Builder
	for _, t := range r.totals() {
		fmt.Fprintf(&text, "%-15s %s", t.label, humanize.Comma(*t.count))
		if t.result == admin.Warmed {
			fmt.Fprintf(&text, " (%s)", humanize.IBytes(uint64(r.WarmedBytes)))
		}
		text.WriteByte('\n')
		for _, g := range r.Groups {
			switch {
			case g.Result != t.result:
			case g.Reason != "":
				fmt.Fprintf(&text, "  %s%s: %s, such as %s\n", humanize.Comma(g.Count), where(g.Region), g.Reason, g.Example)
			case g.Region != "":
				fmt.Fprintf(&text, "  %s%s\n", humanize.Comma(g.Count), where(g.Region))
			}
		}
	}
	for _, m := range r.Missing {
		fmt.Fprintln(&text, "Did without", redact.Printable(m.String()))
	}
	for _, note := range r.Notes {
		fmt.Fprintln(&text, note)
	}
	_, err := io.WriteString(w, text.String())
	return err
}
