package outline

import (
	"slices"
	"time"

	"github.com/covey-cdn/covey/api"
)

const (
	maxFonts     = 4
	maxHints     = 32
	maxHintBytes = 4 << 10

	// Minor objects may fill the time that the document takes, but must not hold it
	// up. A link of 10 Mbit/s carries maxMinorBytes in about 100 ms.
	maxMinorObject = 16 << 10
	maxMinorBytes  = 128 << 10
)

// A destination is what an object is loaded as. The most urgent comes first, after that of no hint.
type destination uint8

const (
	style destination = iota + 1
	font
	script
	image
)

var destinations = map[string]destination{"style": style, "font": font, "script": script, "image": image}

// hintList is the Link field values of one 103.
type hintList struct {
	links []string
	bytes int
}

func (h *hintList) add(link string) (added bool) {
	if len(h.links) == maxHints || h.bytes+len(link) > maxHintBytes || slices.Contains(h.links, link) {
		return false
	}
	h.links, h.bytes = append(h.links, link), h.bytes+len(link)
	return true
}

// Hints returns the Link field values for a page, the most urgent first.
func (b *Book) Hints(page uint64, now time.Time) []string {
	outlines := b.withSheets(page, b.mayHint)
	if len(outlines) == 0 || now.Sub(outlines[0].scanned) > hintLife {
		return nil
	}
	var hints hintList
	for destination := style; destination <= image; destination++ {
		left := maxHints
		if destination == font {
			left = maxFonts
		}
		for _, o := range outlines {
			for i := range o.candidates {
				if c := &o.candidates[i]; left > 0 && c.destination == destination && !c.minor && b.helps(c, now) && hints.add(c.link) {
					left--
				}
			}
		}
	}
	if !b.cached(page) {
		b.addMinor(&hints, outlines[0], now)
	}
	return hints.links
}

// addMinor is for a document that has to come from the origin, while the browser and its link have nothing to do.
func (b *Book) addMinor(hints *hintList, document *outline, now time.Time) {
	left := int64(maxMinorBytes)
	for i := range document.candidates {
		c := &document.candidates[i]
		if size := b.lastSize(c.object); c.minor && size > 0 && size <= min(left, maxMinorObject) && b.helps(c, now) && hints.add(c.link) {
			left -= size
		}
	}
}

// learnVerdicts reports whether the message had any.
func (b *Book) learnVerdicts(news *api.LearnRequest, now time.Time) bool {
	for _, object := range news.Unhinted {
		b.unhinted.Put(object, now.Add(assetLife))
	}
	for _, object := range news.Hintable {
		b.unhinted.Put(object, now)
	}
	return len(news.Unhinted)+len(news.Hintable) > 0
}

// helps is false for an object that a browser would download again. What such a stylesheet names may still help.
func (b *Book) helps(c *candidate, now time.Time) bool {
	until, _ := b.unhinted.Get(c.object)
	return b.mayHint(c) && !now.Before(until)
}

// mayHint does not ask that the object be cached still: a hint gains most when
// the origin has to be asked.
func (b *Book) mayHint(c *candidate) bool {
	c.public = c.public || b.lastSize(c.object) > 0
	return c.stable && c.public
}
