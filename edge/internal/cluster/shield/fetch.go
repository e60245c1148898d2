package shield

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// mostMinFresh keeps a slow link from turning a lifetime of a second into none.
const mostMinFresh = 500 * time.Millisecond

var (
	errOriginBroken  = errors.New("the origin gave the shield no valid response")
	errOriginTimeout = fmt.Errorf("the origin did not answer the shield: %w", context.DeadlineExceeded)
)

// A Fetch is a GET whose response may be stored. Its Claim and its FetchBegan must have been taken, so that any purge is
// either told to the shield or applied to what it sends.
type Fetch struct {
	Shield, Name string
	Request      *http.Request
	Hop          peer.Hop
	// MaxAge, if set, is the age beyond which a copy is no use.
	MaxAge time.Duration
	// Interim is given the 1xx responses.
	Interim func(status int, header http.Header)
	// Resume returns the rest of a body that broke off, from the origin. It may be called on any goroutine. A shared
	// body was fetched for another request.
	Resume func(ctx context.Context, began *http.Response, shared bool, taken fill.Prefix) (io.ReadCloser, error)
}

// Report is what a shield did with a fetch.
type Report struct {
	Outcome Outcome
	// CacheStatus has the members of its edges, which are not stored with the response.
	CacheStatus string
	// Account is the value of peer.AccountField.
	Account string
}

// Fetch returns neither a response nor an error if the shield is bypassed.
func (s *Shields) Fetch(ctx context.Context, f *Fetch) (resp *http.Response, report Report, err error) {
	resp, report, err = s.fetch(ctx, f)
	if report.Outcome != "" {
		s.metrics.fetches[report.Outcome].Inc()
	}
	return resp, report, err
}

func (s *Shields) fetch(ctx context.Context, f *Fetch) (*http.Response, Report, error) {
	link, why := s.linkTo(f.Shield)
	if link == nil {
		return nil, Report{Outcome: why}, nil
	}
	asked, position := store.Now(), s.node.Position()
	if !position.Covers(f.Name) {
		return nil, Report{Outcome: Skipped}, nil
	}
	minFresh := min(2*link.Health().RoundTrip+10*time.Millisecond, mostMinFresh)
	in, err := call(ctx, s.node.World, api.NewShieldServiceClient(link).Fetch, &api.FetchRequest{
		Region: s.node.World.Name(), Terms: &api.FetchTerms{Position: position.World, MinFreshNanos: int64(minFresh), MaxAgeNanos: int64(f.MaxAge)},
		Scheme: f.Hop.Scheme, Client: f.Hop.Client, Page: f.Hop.Page,
		Host: []byte(f.Request.Host), Target: []byte(f.Request.URL.RequestURI()), Header: linesOf(f.Request.Header),
	})
	var first *api.FetchResponse
	if err == nil {
		if first, err = awaitFinal(in, f.Interim); err != nil || first.Head == nil {
			in.close()
		}
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, Report{}, err
	case err != nil:
		return nil, Report{Outcome: s.failed(f.Shield, err)}, nil
	case first.Failure == api.OriginFailure_ORIGIN_FAILURE_TIMEOUT:
		return nil, Report{Outcome: Failed, Account: first.Account}, errOriginTimeout
	case first.Head == nil:
		return nil, Report{Outcome: Failed, Account: first.Account}, errOriginBroken
	}
	resp := responseOf(first.Head)
	if !position.CoversTags(store.TakeTags(maps.Clone(resp.Header))) {
		in.close()
		return nil, Report{Outcome: Skipped}, nil
	}
	report := takeReport(resp.Header)
	body := s.newBody(f, in, resp, first, asked)
	body.stale = httpcache.ServedStale(httpcache.Header{"Cache-Status": {report.CacheStatus}})
	report.Account, resp.Body = first.Account, body
	return resp, report, nil
}

// awaitFinal returns the message with the final response's head, or with the origin's failure.
func awaitFinal(in *receiver[api.FetchResponse], interim func(int, http.Header)) (*api.FetchResponse, error) {
	for {
		switch m, err := in.next(); {
		case err != nil:
			return nil, err
		case m.Failure != 0, m.Head.GetStatus() >= http.StatusOK:
			return m, nil
		case m.Head != nil && interim != nil:
			interim(int(m.Head.Status), headerOf(m.Head.Header))
		}
	}
}

func responseOf(head *api.ResponseHead) *http.Response {
	resp := peer.NewResponse(int(head.Status), headerOf(head.Header), false)
	if resp.ContentLength < 0 && !head.Unframed {
		resp.TransferEncoding = []string{"chunked"}
	}
	return resp
}

// takeReport removes the shield's members of Cache-Status, and leaves the origin's.
func takeReport(h http.Header) Report {
	all := httpcache.Value(httpcache.Header(h), "Cache-Status")
	lastIn := func(members string) int { return strings.LastIndexByte(members, ',') + 1 }
	start := lastIn(all)
	if last := all[start:]; start > 0 && (strings.HasSuffix(last, "detail=peer") || strings.HasSuffix(last, "detail=front")) {
		start = lastIn(all[:start-1]) // The holder's comes before it.
	}
	if delete(h, "Cache-Status"); start > 0 {
		h.Set("Cache-Status", all[:start-1])
	}
	report := Report{Outcome: Pass, CacheStatus: strings.TrimSpace(all[start:])}
	switch holders, _, _ := strings.Cut(report.CacheStatus, ","); {
	case strings.Contains(holders, "; hit"), strings.Contains(holders, "detail=stale-if-error"):
		report.Outcome = Hit
	case strings.Contains(holders, "; fwd-status=304"):
		report.Outcome = Revalidated
	case strings.Contains(holders, "; stored"), strings.Contains(holders, "; collapsed"), strings.Contains(holders, "detail=prefetch"):
		report.Outcome = Miss
	}
	return report
}

// Body is a shield's response body, which carries on from the origin if it breaks off. It is for one reader, but anyone
// may close it.
type Body struct {
	shields *Shields
	fetch   *Fetch
	in      *receiver[api.FetchResponse]
	// ctx outlasts the call, for the sake of rest.
	ctx    context.Context
	cancel context.CancelFunc
	// began is the response as it came, and trailer the map that its reader has.
	began   http.Response
	trailer http.Header
	birth   store.Time
	shared  bool
	stale   bool

	data  []byte
	taken fill.Tally
	rest  io.Reader
	err   error
}

func (s *Shields) newBody(f *Fetch, in *receiver[api.FetchResponse], resp *http.Response, first *api.FetchResponse, asked store.Time) *Body {
	b := &Body{shields: s, fetch: f, in: in, began: *resp, trailer: resp.Trailer, shared: first.Head.Shared, data: first.Data}
	b.ctx, b.cancel = context.WithCancel(in.caller)
	b.began.Header, b.taken = resp.Header.Clone(), fill.NewTally(httpcache.Header(resp.Header))
	if since := first.Head.BirthNanos; since != nil {
		// The shield counts from when the request arrived, which is later. So a copy can only look older than it is.
		b.birth = asked.Add(time.Duration(*since))
	}
	s.metrics.bytes.Add(float64(len(b.data)))
	return b
}

// Cached tells when the response's age was zero, or 0 if the shield has not stored it, whether it was fetched for
// another request, and whether the shield's copy was stale.
func (b *Body) Cached() (birth store.Time, shared, stale bool) { return b.birth, b.shared, b.stale }

// ReadArrived implements fill.Poller. An error is left for Read.
func (b *Body) ReadArrived(p []byte) (n int) {
	if len(b.data) > 0 {
		n, _ = b.Read(p)
	}
	return n
}

// Read implements io.Reader.
func (b *Body) Read(p []byte) (int, error) {
	for len(b.data) == 0 && b.rest == nil && b.err == nil {
		b.err = b.receive()
	}
	switch {
	case b.err != nil:
		return 0, b.err
	case b.rest != nil:
		return b.rest.Read(p)
	}
	n := copy(p, b.data)
	b.data = b.data[n:]
	b.taken.Add(p[:n])
	return n, nil
}

func (b *Body) receive() error {
	size := b.began.ContentLength
	if b.taken.Length() == size {
		return io.EOF
	}
	m, err := b.in.next()
	switch {
	case err == nil:
		if b.data = m.Data; b.trailer != nil {
			maps.Copy(b.trailer, headerOf(m.Trailer))
		}
		b.shields.metrics.bytes.Add(float64(len(b.data)))
		return nil
	case errors.Is(err, io.EOF) && size < 0:
		return io.EOF
	case errors.Is(err, io.EOF):
		err = io.ErrUnexpectedEOF
	}
	return b.turnToOrigin(err)
}

func (b *Body) turnToOrigin(cause error) error {
	if b.ctx.Err() != nil {
		return cause
	}
	b.shields.failed(b.fetch.Shield, cause)
	// A feed would not begin with the same events again, and the rest would come without the trailer.
	if httpcache.IsStream(httpcache.Header(b.began.Header)) || b.trailer != nil {
		return fmt.Errorf("shield %s: %w", b.fetch.Shield, cause)
	}
	rest, err := b.fetch.Resume(b.ctx, &b.began, b.shared, b.taken.Prefix())
	if err != nil {
		// The origin's error may wrap io.EOF, which readers would take for the body's end.
		return fmt.Errorf("shield %s: %w, and then %s", b.fetch.Shield, cause, err.Error())
	}
	context.AfterFunc(b.ctx, func() { rest.Close() })
	b.rest = rest
	b.shields.metrics.resumed.Inc()
	return nil
}

// Close ends the call.
func (b *Body) Close() error {
	b.cancel()
	b.in.close()
	return nil
}
