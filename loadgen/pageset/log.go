package pageset

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/covey-cdn/covey/loadgen/internal/kind"
)

// viewGap is the longest pause between the requests of one view.
const viewGap = 30 * time.Second

// Log is the successful GET requests of access logs, and the pages they make up.
type Log struct {
	// Set has the pages, most viewed first, and every object requested.
	Set *Set
	// Requests are in time order, so the requests of views interleave.
	Requests []Request
	// Views is the number of views.
	Views int
}

// Request is one request in a log.
type Request struct {
	// Time counts from the first request.
	Time time.Duration
	// Object indexes Set.Objects, and Page Set.Pages; it is -1 if unknown.
	Object, Page int32
	// View numbers the view from 0, in order of beginning. A request without
	// a page is a view of its own.
	View int32
}

// LoadLog reads access logs of any known format, plain or compressed.
func LoadLog(source Source) (*Log, error) {
	reader := newLogReader(source)
	err := eachFile(source, func(f file) error {
		if f.format != formatLog {
			return unreadable{fmt.Errorf("%s: not an access log; `covey pages import` makes a page set of other formats", f.name)}
		}
		return reader.read(f)
	})
	if err != nil {
		return nil, err
	}
	log := reader.finish(reader.separateParts)
	if log == nil {
		return nil, fmt.Errorf("%s: no successful GET of an http or https URL", describe(source.Paths))
	}
	return log, nil
}

// assembler sorts requests into pages and views.
type assembler struct {
	log  Log
	urls []loggedURL
	// objectOf maps an index of urls to one of the set's objects.
	objectOf []int32
	views    []int // by page
	linked   map[[2]int32]bool
	// open has each client's latest view of each page, and latest its latest of all.
	open   map[[2]int32]*openView
	latest map[int32]*openView
	// loadedBy has the page that last loaded an object.
	loadedBy map[int32]int32
	guessed  bool
}

type openView struct {
	page, number int32
	last         time.Duration
	hasDocument  bool
}

// assemble also reports whether pages had to be guessed from timing.
func assemble(entries []logEntry, urls []loggedURL) (log *Log, guessed bool) {
	slices.SortStableFunc(entries, func(a, b logEntry) int { return cmp.Compare(a.unixMicro, b.unixMicro) })
	a := &assembler{
		log:  Log{Set: new(Set), Requests: make([]Request, 0, len(entries))},
		urls: urls, objectOf: make([]int32, len(urls)),
		linked: map[[2]int32]bool{}, open: map[[2]int32]*openView{}, latest: map[int32]*openView{}, loadedBy: map[int32]int32{},
	}
	set := a.log.Set
	for i, u := range urls {
		if u.requested {
			a.objectOf[i] = set.putObject(u.Object)
			object := &set.Objects[a.objectOf[i]]
			object.Size = max(object.Size, u.Size)
		}
	}
	for _, entry := range entries {
		a.add(entry, time.UnixMicro(entry.unixMicro).Sub(time.UnixMicro(entries[0].unixMicro)))
	}
	a.rankPages()
	return &a.log, a.guessed
}

func (a *assembler) add(entry logEntry, now time.Duration) {
	request := Request{Time: now, Object: a.objectOf[entry.url], Page: a.pageOf(entry, now), View: int32(a.log.Views)}
	if request.Page == none {
		a.log.Views++
		a.log.Requests = append(a.log.Requests, request)
		return
	}
	page := &a.log.Set.Pages[request.Page]
	isDocument := page.Name == a.urls[entry.url].Name
	key := [2]int32{entry.client, request.Page}
	view := a.open[key]
	if view == nil || now-view.last > viewGap || isDocument && view.hasDocument {
		view = &openView{page: request.Page, number: request.View}
		a.open[key] = view
		a.views[request.Page]++
		a.log.Views++
	}
	view.last, view.hasDocument = now, view.hasDocument || isDocument
	a.latest[entry.client] = view
	a.loadedBy[request.Object] = request.Page
	if link := [2]int32{request.Page, request.Object}; !a.linked[link] {
		a.linked[link] = true
		a.log.Set.link(page, request.Object)
	}
	request.View = view.number
	a.log.Requests = append(a.log.Requests, request)
}

// pageOf returns the page that a request was made for, or none.
func (a *assembler) pageOf(entry logEntry, now time.Duration) int32 {
	current := int32(none)
	if view := a.latest[entry.client]; view != nil && now-view.last <= viewGap {
		current = view.page
	}
	switch u := &a.urls[entry.url]; {
	case u.isPart:
		return none
	case u.Type == kind.Document:
		return a.page(u) // Its Referer is only the page that linked to it.
	case kind.IsDownload(u.URL):
		return none
	case !entry.logsReferer:
		a.guessed = a.guessed || current != none
		return current
	case entry.referer == none:
		return none
	}
	referer := &a.urls[entry.referer]
	if referer.Type != kind.Style && referer.Type != kind.Script {
		return a.page(referer)
	}
	// What a style sheet or script loads is part of the page that loaded that.
	if loader, known := a.log.Set.Find(referer.Name); known && current == none {
		if page, loaded := a.loadedBy[loader]; loaded {
			return page
		}
	}
	return current
}

func (a *assembler) page(u *loggedURL) int32 {
	index := a.log.Set.putPage(Page{URL: u.URL, Name: u.Name})
	if int(index) == len(a.views) {
		a.views = append(a.views, 0)
	}
	return index
}

func (a *assembler) rankPages() {
	set := a.log.Set
	before := slices.Clone(set.Pages)
	for i := range a.views {
		a.views[i] = -a.views[i]
	}
	set.rankBy(a.views)
	for i := range a.log.Requests {
		if request := &a.log.Requests[i]; request.Page != none {
			request.Page = set.pageByName[before[request.Page].Name]
		}
	}
}

// keepStrays makes each object that no page loads a page of its own, as it is
// to a client that asks for it alone, and ranks all pages by their views. The
// requests' pages are no longer valid afterwards.
func (l *Log) keepStrays() {
	onPage := make([]bool, len(l.Set.Objects))
	views := make([]int, len(l.Set.Pages))
	for _, request := range l.Requests {
		onPage[request.Object] = onPage[request.Object] || request.Page != none
	}
	var nextView int32
	for _, request := range l.Requests {
		if request.View != nextView {
			continue
		}
		nextView++
		if object := &l.Set.Objects[request.Object]; !onPage[request.Object] {
			request.Page = l.Set.putPage(Page{URL: object.URL, Name: object.Name})
			if int(request.Page) == len(views) {
				views = append(views, 0)
			}
			if page := &l.Set.Pages[request.Page]; !slices.Contains(page.Objects, request.Object) {
				l.Set.link(page, request.Object)
			}
		}
		if request.Page != none {
			views[request.Page]--
		}
	}
	l.Set.rankBy(views)
}
