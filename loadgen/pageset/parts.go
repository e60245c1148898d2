package pageset

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/covey-cdn/covey/loadgen/internal/accesslog"
)

// loggedPart is a response with status 206.
type loggedPart struct {
	entry int
	bytes int64
	// span is the range without its unit and total, such as 0-99, or empty if the log does not say.
	span string
}

func newPart(entry int, record accesslog.Record) loggedPart {
	span, _, _ := strings.Cut(strings.TrimLeft(strings.TrimPrefix(record.Range, "bytes"), "= "), "/")
	if !strings.Contains(span, "-") {
		span = ""
	}
	return loggedPart{entry, record.Bytes, strings.Clone(span)}
}

// start returns the part's first byte, if it is known.
func (p loggedPart) start() (_ int64, known bool) {
	first, _, _ := strings.Cut(p.span, "-")
	start, err := strconv.ParseUint(first, 10, 62)
	return int64(start), err == nil && !strings.Contains(p.span, ",")
}

// joinParts makes each object at least as long as its parts show. It is for page sets, which have whole objects only.
func (r *logReader) joinParts() {
	for _, part := range r.parts {
		u, end := &r.urls[r.entries[part.entry].url], part.bytes
		if start, known := part.start(); known && start+end <= maxObjectSize {
			end += start
		}
		u.Size = max(u.Size, end)
	}
}

// piece names a part of an object. The label is empty for the parts that cannot be told apart.
type piece struct {
	name, label string
	bytes       int64
}

// separateParts makes each part an object of its own, so that it is a hit only on the same part.
func (r *logReader) separateParts() {
	if len(r.parts) == 0 {
		return
	}
	wholes := map[string]int64{}
	for _, u := range r.urls {
		wholes[u.Name] = max(wholes[u.Name], u.Size)
	}
	chunks := r.chunkSizes()
	indexes := map[piece]int32{}
	var unplaced, unmatched int64
	for _, part := range r.parts {
		entry := &r.entries[part.entry]
		u := r.urls[entry.url]
		start, known := part.start()
		if whole := wholes[u.Name]; whole > 0 && part.bytes >= whole && (part.span == "" || known && start == 0) {
			continue
		}
		key := piece{u.Name, part.span, part.bytes}
		if known {
			key.label = strconv.FormatInt(start, 10)
		} else if part.span == "" {
			if unplaced++; chunks[key] {
				unmatched++
				key.label = fmt.Sprint("request ", part.entry)
			}
		}
		if _, seen := indexes[key]; !seen {
			indexes[key] = int32(len(r.urls))
			u.Name, u.Size, u.isPart = fmt.Sprintf("%s#%s+%d", u.Name, key.label, key.bytes), part.bytes, true
			r.urls = append(r.urls, u)
		}
		entry.url = indexes[key]
	}
	for i := range r.urls {
		r.urls[i].requested = false
	}
	for _, entry := range r.entries {
		r.urls[entry.url].requested = true
	}
	r.source.notef("partial responses (206): %s; each is a hit only on the same part", humanize.Comma(int64(len(r.parts))))
	if unplaced > 0 {
		r.source.notef("warning: %s partial responses name no range, so they go by their size, and %s that look like equal chunks count as misses; log the Range header",
			humanize.Comma(unplaced), humanize.Comma(unmatched))
	}
}

// chunkSizes returns the sizes that do not tell which part of an object was sent: those that are round, or that one
// client got twice.
func (r *logReader) chunkSizes() map[piece]bool {
	type receipt struct {
		piece
		client int32
	}
	chunks, received := map[piece]bool{}, map[receipt]bool{}
	for _, part := range r.parts {
		if entry := r.entries[part.entry]; part.span == "" {
			got := receipt{piece{name: r.urls[entry.url].Name, bytes: part.bytes}, entry.client}
			chunks[got.piece] = chunks[got.piece] || received[got] || part.bytes%1024 == 0 || part.bytes%1000 == 0
			received[got] = true
		}
	}
	return chunks
}
