package outline

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
)

const page, listSize = 1000, 1 << 20

var now = time.Unix(1e9, 0)

func scanOf(object uint64, destination string, references ...uint64) *api.LearnRequest {
	scan := &api.LearnRequest{Object: object, Audience: api.Audience_AUDIENCE_EVERYONE, References: references}
	for _, r := range references {
		scan.Hints = append(scan.Hints, &api.Hint{Object: r, Link: fmt.Sprint(r), Destination: destination})
	}
	return scan
}

func allCached(uint64) int64  { return 1 }
func noneCached(uint64) int64 { return 0 }

func TestWhatAPageNoLongerNamesAgesOut(t *testing.T) {
	b := New(listSize, allCached)
	b.Learn(scanOf(page, "script", 1, 2), now)
	b.Learn(scanOf(page, "script", 2, 3), now)
	if hints, links := b.Hints(page, now), b.Links(page, now); !slices.Equal(hints, []string{"2"}) || !slices.Equal(links, []uint64{2, 3}) {
		t.Errorf("hints %v and links %v, want the new object linked but not yet hinted", hints, links)
	}
	if b.Links(page, now) != nil || b.Links(page, now.Add(relinkAfter)) == nil {
		t.Error("links should be repeated, but not for each view")
	}
	if retired := b.Retired(page, now); len(retired) != 1 || !retired[1] || len(b.Retired(page, now.Add(retirement))) != 0 {
		t.Errorf("retired %v, want object 1 for a while", retired)
	}
	b.Learn(scanOf(page, "script", 1, 2, 3), now)
	if retired := b.Retired(page, now); len(retired) != 0 {
		t.Errorf("%v is retired after coming back", retired)
	}
	if later := now.Add(hintLife + time.Second); b.Hints(page, later) != nil || b.Links(page, later) != nil {
		t.Error("a scan that nothing has confirmed still counts")
	}
}

func TestHintOutlastsEviction(t *testing.T) {
	var size int64
	b := New(listSize, func(uint64) int64 { return size })
	b.Learn(scanOf(page, "script", 1), now)
	for i, want := range []int{0, 1, 1} {
		if size = int64(i % 2); len(b.Hints(page, now)) != want {
			t.Errorf("step %d: hints %v, want %d", i, b.Hints(page, now), want)
		}
	}
}

func TestHintsAreBoundedAndImportCyclesEnd(t *testing.T) {
	b := New(listSize, allCached)
	b.Learn(scanOf(page, "style", 1, 3), now)
	b.Learn(scanOf(1, "style", 2), now)
	b.Learn(scanOf(2, "style", 1, page), now)
	b.Learn(scanOf(3, "font", 11, 12, 13, 14, 15, 16), now)
	if hints := strings.Join(b.Hints(page, now), " "); hints != "1 3 2 1000 11 12 13 14" {
		t.Errorf("hints %s", hints)
	}
	large := scanOf(page+1, "script", make([]uint64, 200)...)
	for i, hint := range large.Hints {
		hint.Link = fmt.Sprintf("%0300d", i)
	}
	b.Learn(large, now)
	if size := len(strings.Join(b.Hints(page+1, now), "")); size == 0 || size > maxHintBytes {
		t.Errorf("the hints take %d bytes", size)
	}
}

func TestSmallMinorObjectsFillTheWaitForAnUncachedDocument(t *testing.T) {
	const critical, large, unknown = 30, 2, 3
	sizes := map[uint64]int64{critical: 1 << 20, large: maxMinorObject + 1, unknown: 0, page: 0}
	b := New(listSize, func(object uint64) int64 {
		if size, special := sizes[object]; special {
			return size
		}
		return maxMinorObject
	})
	scan := scanOf(page, "script", 1, large, unknown, 4, 5, 6, 7, 8, 9, 10, 11, 12, critical)
	for _, hint := range scan.Hints {
		hint.Minor = hint.Object != critical
	}
	b.Learn(scan, now)
	if hints := strings.Join(b.Hints(page, now), " "); hints != "30 1 4 5 6 7 8 9 10" {
		t.Errorf("hints %s, want the critical object and then as many small ones as fit", hints)
	}
	sizes[page] = 1
	if hints := strings.Join(b.Hints(page, now), " "); hints != "30" {
		t.Errorf("hints %s for a cached document, want the critical object alone", hints)
	}
}
