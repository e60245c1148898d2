package pages

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/lossy"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

// Begin sets in motion what a navigation needs besides its document. It waits for none of it.
// It returns the inquiry that has or will have hints for the client, or nil.
func (v *Views) Begin(q *request.Request, takesHints bool) *Inquiry {
	pull, hint, steer := v.Pull.Wanted(q), q.Site.EarlyHints && takesHints, q.Site.SteerAltSvc
	if !pull && !hint && !steer && v.shieldFor(q) == "" && v.cluster.Members.Alone() {
		return nil
	}
	question := &api.DescribePageRequest{
		Page: q.ID, Host: q.Host, Secure: q.Scheme == "https", Pull: pull, Prefetch: pull && q.Site.Prefetch, Steer: steer,
	}
	i, _ := v.inquiries.byPage.Get(q.ID)
	if !i.covers(question, q.Now) || q.Now.Sub(i.asked) > shortestAnswer && i.answered.Err() != nil && v.cluster.ChangedSince(i.asked) {
		i = v.inquire(q, i, question)
	} else if pull && i.answered.Err() != nil {
		v.Pull.Begin(q.Visit(), i.sources)
	}
	if !hint {
		return nil
	}
	return i
}

// inquire starts an inquiry, which has the hints of an earlier one until it is answered.
func (v *Views) inquire(q *request.Request, earlier *Inquiry, question *api.DescribePageRequest) *Inquiry {
	visit, site, shield := q.Visit(), placement.Site(q.Name), v.shieldFor(q)
	i := v.inquiries.begin(question, earlier, q.Now)
	if i == nil {
		return earlier
	}
	go func() {
		answer, err := v.cluster.Locator.DescribePage(question)
		defer i.announceListed()
		if err != nil {
			v.inquiries.end(i, nil)
			return // The view's requests are served one by one.
		}
		var transfer *pageTransfer
		if shield != "" && !answer.Settled {
			transfer = v.beginTransfer(shield, i, visit, answer)
		}
		if transfer != nil {
			held := heldOf(visit.Page, answer)
			i.lacksHints, i.lacksAll = len(answer.Hints) == 0, len(held) == 0
			defer transfer.run(held)
		}
		defer v.inquiries.end(i, answer)
		if !i.lacksHints {
			i.hints.Store(&hints{links: answer.Hints, learned: store.Now()})
		}
		if question.Steer {
			v.noteHome(site, answer.HomeAddress)
		}
		if question.Pull {
			v.Pull.Begin(visit, answer.Sources)
		}
	}()
	return i
}

// hintsLife is how long an edge sends a page's hints before the coordinator has confirmed them again.
const hintsLife = time.Minute

// hints are the Link field values of a page's 103.
type hints struct {
	links   []string
	learned store.Time
}

// Hints returns the Link values for a 103, which it counts as sent, or nil if the inquiry has nothing to say.
func (v *Views) Hints(q *request.Request, i *Inquiry) []string {
	h := i.hints.Load()
	if h == nil || len(h.links) == 0 || q.Began.Sub(h.learned) > hintsLife {
		return nil
	}
	links := make([]string, 0, len(h.links))
	for _, link := range h.links {
		if url, _, _ := strings.Cut(strings.TrimPrefix(link, "<"), ">"); !q.MayHearOf(url) {
			continue
		}
		if path, sameHost := strings.CutPrefix(link, "<//"+q.Host+"/"); sameHost && !strings.HasPrefix(path, "/") {
			link = "</" + path
		}
		links = append(links, link)
	}
	if len(links) == 0 {
		return nil
	}
	v.hintResponses.Inc()
	v.hintLinks.Add(float64(len(links)))
	return links
}

const (
	// The views of a page share an answer for shortestAnswer. That doubles each time that the answer stays the same,
	// and is longestAnswer at once for a page that has settled. A purge cuts it short.
	shortestAnswer, longestAnswer = 250 * time.Millisecond, 32 * time.Second
	// lingers is how long a lapsed answer is kept at least, to be compared with the next.
	lingers = 5 * time.Second
	// maxInquiries bounds the questions to the coordinator that are under way.
	maxInquiries = 256
)

// An Inquiry asks the coordinator what the views of a page need.
type Inquiry struct {
	question *api.DescribePageRequest
	asked    store.Time
	hints    atomic.Pointer[hints]
	// answered ends once hints is set, and the pulls of the first view have begun.
	answered context.Context
	announce context.CancelFunc
	// listed ends after that, once the site's shield has said what it sends of the page, or is not asked. It is waited
	// for if the region lacks the page's hints, or all of its objects.
	listed               context.Context
	announceListed       context.CancelFunc
	lacksHints, lacksAll bool

	// Until then these are those of the inquiry before.
	life   time.Duration
	digest uint64
	// sources lacks what was to be prefetched, which one view does for all.
	sources []*api.Source
	// bytes is what the table has reserved for it.
	bytes int64
}

// WhenAnswered calls f, on a goroutine of its own, once the hints have come or will not.
func (i *Inquiry) WhenAnswered(f func()) {
	context.AfterFunc(i.answered, func() {
		if i.lacksHints {
			<-i.listed.Done()
		}
		f()
	})
}

// covers reports whether the inquiry, which may be nil, will do for another view.
func (i *Inquiry) covers(question *api.DescribePageRequest, now store.Time) bool {
	if i == nil || question.Pull && !i.question.Pull || question.Secure != i.question.Secure {
		return false
	}
	return i.answered.Err() == nil || now.Sub(i.asked) < i.life
}

// inquiries has the latest inquiry of each page.
type inquiries struct {
	memory *store.Store
	byPage lossy.Table[*Inquiry]

	mu       sync.Mutex
	underWay int
	// room is what more answers may take. Those that have lapsed give theirs back as the hand passes.
	room int64
	hand uint64
}

func newInquiries(limit int64, memory *store.Store) *inquiries {
	return &inquiries{memory: memory, room: limit / 32, byPage: lossy.New[*Inquiry](int(min(max(limit>>15, 4), 1<<16)))}
}

// begin returns nil if too many are under way. An inquiry that it returns must be ended.
func (t *inquiries) begin(question *api.DescribePageRequest, earlier *Inquiry, now store.Time) *Inquiry {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.underWay == maxInquiries {
		return nil
	}
	t.underWay++
	i := &Inquiry{question: question, asked: now}
	i.answered, i.announce = context.WithCancel(context.Background())
	i.listed, i.announceListed = context.WithCancel(context.Background())
	if earlier != nil {
		i.hints.Store(earlier.hints.Load())
		i.life, i.digest = earlier.life, earlier.digest
	}
	displaced, _ := t.byPage.Peek(question.Page)
	t.byPage.Put(question.Page, i)
	t.release(displaced)
	for range 16 {
		t.hand++
		if old, page := t.byPage.Peek(t.hand); old != nil && old.answered.Err() != nil && now.Sub(old.asked) > min(max(2*old.life, lingers), hintsLife) {
			t.byPage.Delete(page)
			t.release(old)
		}
	}
	return i
}

func (t *inquiries) release(i *Inquiry) {
	if i != nil && i.bytes > 0 {
		t.room += i.bytes
		t.memory.Release(i.bytes)
	}
}

// end takes the answer, which is nil if there was none.
func (t *inquiries) end(i *Inquiry, answer *api.DescribePageResponse) {
	defer i.announce()
	encoded, _ := proto.Marshal(answer)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.underWay--
	digest, life := xxhash.Sum64(encoded), shortestAnswer
	if answer.GetSettled() {
		life = longestAnswer
	} else if digest == i.digest && answer != nil {
		life = min(2*i.life, longestAnswer)
	}
	i.digest, i.life = digest, life
	latest, _ := t.byPage.Get(i.question.Page)
	// Decoded, an answer takes about half as much again.
	switch bytes := int64(len(encoded))*3/2 + 512; {
	case latest != i:
	case bytes > t.room || !t.memory.Reserve(bytes):
		t.byPage.Delete(i.question.Page)
	default:
		i.bytes, t.room = bytes, t.room-bytes
		for _, s := range answer.GetSources() {
			i.sources = append(i.sources, &api.Source{Edge: s.Edge, Objects: s.Objects, Sizes: s.Sizes})
		}
	}
}

// AwaitPull waits for what is on its way: the answer about the request's page, and then the object itself. It
// reports whether it did.
func (v *Views) AwaitPull(ctx context.Context, q *request.Request) (waited bool) {
	// A document is not pulled, but the answer says where it is.
	i, _ := v.inquiries.byPage.Get(q.Page)
	if i != nil && i.answered.Err() == nil && (!q.Navigation || !v.cluster.Locator.Knows(q.Placing())) {
		waited = wait.On(ctx, i.answered.Done()) == nil
	}
	if i != nil && !q.Navigation && i.answered.Err() != nil && i.lacksAll && i.listed.Err() == nil {
		waited = wait.On(ctx, i.listed.Done()) == nil
	}
	waited = v.arrivals.await(ctx, q.ID) || waited
	waited = v.Pull.Await(ctx, q.ID) || waited
	q.Now = store.Now()
	return waited
}
