package store

import (
	"slices"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// takeOverlookedTags mends a draft from a release that knew fewer of the fields with tags. Purges of those may have
// passed it by, so it also has to be revalidated.
func (e *Entry) takeOverlookedTags() {
	for name := range e.Head.Lines() {
		if !httpcache.HasTags(name) {
			continue
		}
		header := e.Head.Header()
		tags := MakeTags(slices.AppendSeq(httpcache.TakeTags(header), e.Tags.All())...)
		if e.Head = httpcache.NewHead(header); tags != e.Tags {
			e.Tags, e.FreshUntil, e.StaleWhileRevalidate, e.StaleIfError = tags, e.Birth, 0, 0
		}
		return
	}
}
