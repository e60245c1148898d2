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
		scan.Critical = append(scan.Critical, &api.Hint{Object: r, Link: fmt.Sprint(r), Destination: destination})
	}
	return scan
}

func allCached(uint64) bool { return true }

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
	cached := false
	b := New(listSize, func(uint64) bool { return cached })
	b.Learn(scanOf(page, "script", 1), now)
	for i, want := range []int{0, 1, 1} {
		if cached = i == 1; len(b.Hints(page, now)) != want {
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
	for i, hint := range large.Critical {
		hint.Link = fmt.Sprintf("%0300d", i)
	}
	b.Learn(large, now)
	if size := len(strings.Join(b.Hints(page+1, now), "")); size == 0 || size > maxHintBytes {
		t.Errorf("the hints take %d bytes", size)
	}
}
