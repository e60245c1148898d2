// Package outline keeps what the edges' scans have found in documents and
// stylesheets, and decides which of it may be sent to every visitor as a hint,
// and which be fetched before a visitor asks. Only an origin's own words name
// an object here, never a Referer.
package outline

import (
	"slices"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/coordinator/internal/recent"
)

const (
	// maxBytes bounds the outlines, and again the assets.
	maxBytes = 64 << 20
	// hintLife ends the hints of a page that no anonymous visitor loads any more.
	hintLife = time.Hour
	// relinkAfter is well within the time that placement keeps a link.
	relinkAfter = 20 * time.Second
	// retirement lasts until placement has dropped the link by itself.
	retirement = 5 * time.Minute
	maxRetired = 512

	// maxSheets bounds the stylesheets that are followed for one page.
	maxSheets = 32
)

// Book is not safe for concurrent use.
type Book struct {
	outlines *recent.Map[*outline]
	assets   *recent.Map[*asset]
	// unhinted has the time until which an object is not to be hinted.
	unhinted *recent.Map[time.Time]
	size     func(object uint64) int64
}

// An outline is the latest scan of one document or stylesheet.
type outline struct {
	scanned, linked time.Time
	secure          bool
	references      []uint64
	candidates      []candidate
	assets          []uint64
	// retired is what earlier versions referred to and this one does not.
	retired []retiree
}

// A candidate is an api.Hint, in a third of the room, and what has become known of it.
type candidate struct {
	object, witness uint64
	link            string
	destination     destination
	minor           bool
	// stable is set once it may be shown to all, and public once an edge has cached the object.
	stable, public bool
}

type retiree struct {
	object uint64
	since  time.Time
}

// New returns an empty book, of a size that suits a list of maxLinks. Size
// tells how large an object is, or 0 if no edge holds it.
func New(maxLinks int, size func(object uint64) int64) *Book {
	const bytesPerLink = 64
	limit := min(maxLinks, maxBytes/bytesPerLink) * bytesPerLink
	unhinted := recent.New(limit/8, func(time.Time) int { return 64 })
	return &Book{size: size, assets: newAssets(limit), unhinted: unhinted, outlines: recent.New(limit, func(o *outline) int {
		bytes := 256 + 8*(len(o.references)+len(o.assets)) + 32*len(o.retired)
		for _, c := range o.candidates {
			bytes += 160 + len(c.link)
		}
		return bytes
	})}
}

func (b *Book) cached(object uint64) bool { return b.size(object) > 0 }

// Learn replaces what is known of an object with a new scan.
func (b *Book) Learn(scan *api.LearnRequest, now time.Time) {
	if b.learnVerdicts(scan, now) {
		return
	}
	previous, known := b.outlines.Get(scan.Object)
	// Both schemes share a name, and over HTTP there is mostly just a redirect.
	if known && previous.secure && !scan.Secure && len(scan.References) == 0 {
		return
	}
	if !known || now.Sub(previous.scanned) > hintLife {
		previous, known = new(outline), false
	}
	next := &outline{scanned: now, secure: scan.Secure, references: scan.References, retired: previous.retire(scan.References, now)}
	next.assets = b.learnAssets(scan.Assets)
	next.candidates = make([]candidate, 0, len(scan.Hints))
	for _, hint := range scan.Hints {
		c := candidate{
			object: hint.Object, link: hint.Link, destination: destinations[hint.Destination], minor: hint.Minor,
			witness: scan.Witness, stable: !known && scan.Audience == api.Audience_AUDIENCE_EVERYONE,
		}
		if i := slices.IndexFunc(previous.candidates, func(c candidate) bool { return c.link == hint.Link }); i >= 0 {
			was := previous.candidates[i]
			c.public = was.public
			c.stable = was.stable || was.witness != scan.Witness ||
				scan.Audience == api.Audience_AUDIENCE_EVERYONE || scan.Audience == api.Audience_AUDIENCE_ANY_VISITOR
		}
		next.candidates = append(next.candidates, c)
	}
	b.outlines.Put(scan.Object, next)
}

func (o *outline) retire(kept []uint64, now time.Time) []retiree {
	var retired []retiree
	for _, object := range o.references {
		if !slices.Contains(kept, object) {
			retired = append(retired, retiree{object, now})
		}
	}
	for _, r := range o.retired {
		if len(retired) < maxRetired && now.Sub(r.since) < retirement && !slices.Contains(kept, r.object) {
			retired = append(retired, r)
		}
	}
	return retired
}

// withSheets returns a page's outline and those of the critical stylesheets
// that it leads to by way of candidates that pass.
func (b *Book) withSheets(page uint64, pass func(*candidate) bool) []*outline {
	first, known := b.outlines.Get(page)
	if !known {
		return nil
	}
	all := []*outline{first}
	for i := 0; i < len(all); i++ {
		for j := range all[i].candidates {
			c := &all[i].candidates[j]
			if c.destination != style || len(all) > maxSheets || !pass(c) {
				continue
			}
			if sheet, known := b.outlines.Get(c.object); known && !slices.Contains(all, sheet) {
				all = append(all, sheet)
			}
		}
	}
	return all
}

// Settled reports whether a page was scanned long enough ago for its stylesheets'
// scans, and the edges' reports of that view, to have come too.
func (b *Book) Settled(page uint64, now time.Time) bool {
	o, known := b.outlines.Get(page)
	return known && now.Sub(o.scanned) > 2*time.Second
}

func anyCandidate(*candidate) bool { return true }

// Links returns the objects to link to a page that is being viewed, unless it
// has done so lately. A stylesheet names much that no page uses, so what it
// refers to counts only if someone has asked for it.
func (b *Book) Links(page uint64, now time.Time) []uint64 {
	o, known := b.outlines.Get(page)
	if !known || now.Sub(o.linked) < relinkAfter || now.Sub(o.scanned) > hintLife {
		return nil
	}
	o.linked = now
	links := slices.Clone(o.references)
	for _, sheet := range b.withSheets(page, anyCandidate)[1:] {
		for _, object := range sheet.references {
			if b.cached(object) {
				links = append(links, object)
			}
		}
	}
	return links
}

// Retired returns the objects that a page or its stylesheets have lately ceased
// to refer to.
func (b *Book) Retired(page uint64, now time.Time) map[uint64]bool {
	outlines, retired := b.withSheets(page, anyCandidate), map[uint64]bool{}
	for _, o := range outlines {
		for _, r := range o.retired {
			if now.Sub(r.since) < retirement {
				retired[r.object] = true
			}
		}
	}
	for _, o := range outlines {
		for _, object := range o.references {
			delete(retired, object)
		}
	}
	return retired
}
