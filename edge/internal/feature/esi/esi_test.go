package esi

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// site has fragments by host and target.
type site map[string]string

func (s site) AtHand(ref Ref) *Document {
	d, _ := s.fetch(context.Background(), ref)
	return d
}

func (s site) fetch(_ context.Context, ref Ref) (*Document, error) {
	body, found := s[ref.Host+ref.Target]
	if !found {
		return nil, fmt.Errorf("no %v", ref)
	}
	return Parse([]byte(body))
}

type sink struct {
	bytes.Buffer
	flushed string
}

func (s *sink) Flush() error {
	s.flushed = s.String()
	return nil
}

var page = Ref{"a.test", "/dir/page?x=1"}

// assemble also checks that streaming and gathering agree, in both codings.
func (s site) assemble(t *testing.T, shell string) (string, error) {
	t.Helper()
	d, err := Parse([]byte(shell))
	if err != nil {
		return "", err
	}
	var plain, coded sink
	if err := Stream(t.Context(), &plain, Joiner{}, d, page, s.fetch); err != nil {
		if new(Gathered).Gather(d, page, s) {
			t.Errorf("gathered a page that fails with %v", err)
		}
		return "", err
	}
	if !d.HasMarkup() && plain.String() != shell {
		t.Errorf("%q has no markup, but became %q", shell, &plain)
	}
	if err := Stream(t.Context(), &coded, Joiner{Gzip: true}, d, page, s.fetch); err != nil {
		t.Fatal(err)
	}
	if g := new(Gathered); g.Gather(d, page, s) && !bytes.Equal((&Joiner{Gzip: true}).AppendAll(nil, g.Texts), coded.Bytes()) {
		t.Errorf("%q gathers to other bytes than it streams", shell)
	}
	r, err := gzip.NewReader(&coded)
	if err != nil {
		t.Fatal(err)
	}
	if decoded, err := io.ReadAll(r); err != nil || string(decoded) != plain.String() {
		t.Errorf("in gzip %q is %q, %v", &plain, decoded, err)
	}
	return plain.String(), nil
}

var fragments = site{
	"a.test/f": "F", "a.test/dir/near": "NEAR", "b.test/f": "B", "a.test/q?a=1&copy=2": "Q", "a.test/%C3%A9%20x": "E",
	"b.test/outer": `(<esi:include src="/f"/>)`, "a.test/loop": `l<esi:include src="/loop" onerror="continue"/>`,
}

var examples = map[string]string{
	``:                          ``,
	`a<esi:include src="/f"/>b`: `aFb`,
	"a<esi:include\n src = '/f' ></esi:include>b":                  `aFb`,
	`<esi:include src="near"/><esi:include src="../f#top"/>`:       `NEARF`,
	`<esi:include src="http://B.test:80/f" />`:                     `B`,
	`<esi:include src="//b.test/outer"/>`:                          `(B)`,
	`<esi:include src="/q?a=1&copy=2"/>`:                           `Q`,
	`<esi:include src="/q?a=1&amp;copy=2"/>`:                       `Q`,
	`<esi:include src="/é x"/>`:                                    `E`,
	`<esi:include src="/none" alt="/f"/>`:                          `F`,
	`a<esi:include src="/none" alt="/gone" onerror="continue"/>b`:  `ab`,
	`<esi:include src="file:///etc/hosts" onerror="continue"/>`:    ``,
	`<esi:include src="/loop"/>`:                                   `lllll`,
	`a<esi:remove>x<esi:include src="/none"/></esi:remove>b`:       `ab`,
	`a<esi:comment text="1 > 0"/>b`:                                `ab`,
	`a<!--esi <p><esi:include src="/f"/></p>-->b<!-- c -->`:        `a <p>F</p>b<!-- c -->`,
	`<!--esi<esi:remove>x</esi:remove>y--><!--esi z-->`:            `y z`,
	`<!--esid--><!--esi open`:                                      `<!--esid--><!--esi open`,
	`<esi:remove>open <esi:include/> <esi:vars>$(A)</esi:vars>`:    `<esi:remove>open <esi:include/> <esi:vars>$(A)</esi:vars>`,
	`<esi:include src="/f <esi:include src="/f"/> design esi:<esi`: `<esi:include src="/f F design esi:<esi`,
}

func TestAssembly(t *testing.T) {
	for shell, want := range examples {
		if got, err := fragments.assemble(t, shell); got != want || err != nil {
			t.Errorf("%s\nbecame %q, %v; want %q", shell, got, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for shell := range examples {
		f.Add(shell)
	}
	f.Fuzz(func(t *testing.T, shell string) {
		if strings.Count(shell, "loop") < 8 { // Which include meets the limit depends on timing.
			_, _ = fragments.assemble(t, shell)
		}
	})
}

func TestLimitsAndUncoveredFailuresFailThePage(t *testing.T) {
	s := site{
		"a.test/f": "F", "a.test/loop": `<esi:include src="/loop"/>`, "a.test/big": strings.Repeat("x", MaxSize/2+1),
		"a.test/many": strings.Repeat(`<esi:include src="/f"/>`, MaxIncludes/2),
	}
	include := func(src string, times int) string { return strings.Repeat(`<esi:include src="`+src+`"/>`, times) }
	for shell, want := range map[string]error{
		include("/f", MaxIncludes): nil, include("/f", MaxIncludes+1): errTooMany, include("/many", 2): errTooMany,
		include("/loop", 1): errTooDeep, include("/big", 2): ErrTooLarge, include("ftp://a.test/f", 1): errBadLink,
	} {
		if _, err := s.assemble(t, shell); !errors.Is(err, want) {
			t.Errorf("%.40s: %v, want %v", shell, err, want)
		}
	}
}

func TestFragmentsAreFetchedTogetherAndSentInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		shell, _ := Parse([]byte(`a<esi:include src="/1"/>b<esi:include src="/2"/>c<esi:include src="/3"/>`))
		bodies := map[string]chan string{"/1": make(chan string), "/2": make(chan string), "/3": make(chan string)}
		var w sink
		done := make(chan error)
		go func() {
			done <- Stream(t.Context(), &w, Joiner{}, shell, page, func(_ context.Context, ref Ref) (*Document, error) {
				return Parse([]byte(<-bodies[ref.Target]))
			})
		}()
		for _, step := range [][2]string{{"/2", "a"}, {"/1", "a/1b/2c"}} {
			bodies[step[0]] <- step[0]
			if synctest.Wait(); w.flushed != step[1] {
				t.Errorf("after %s the client has %q, want %q", step[0], w.flushed, step[1])
			}
		}
		if bodies["/3"] <- "!"; <-done != nil || w.String() != "a/1b/2c!" {
			t.Errorf("the page is %q", &w)
		}
	})
}

func TestBodiesThatMemoryDoesNotHoldAreParsedOnceToo(t *testing.T) {
	const limit = 1 << 20
	s, err := store.Open(store.Config{Memory: limit, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	a, head := New(s, limit, nil), httpcache.NewHead(http.Header{"Content-Type": {"text/html"}})
	shell := func(i int) *Document {
		d, err := a.Shell(&store.Entry{Head: head, Body: fmt.Appendf(nil, `%10000d<esi:include src="/f"/>`, i)}, 0)
		if err != nil {
			t.Fatal(err)
		}
		return d
	}
	var last *Document
	for i := range 300 {
		d := shell(i)
		if reserved := s.Stats().Reserved; d == last || d != shell(i) || reserved != a.recent.used || reserved > limit/8 {
			t.Fatalf("body %d is confused or not remembered, or %d bytes are reserved for %d", i, reserved, a.recent.used)
		}
		last = d
	}
}

func TestBodiesAreParsedOnceWithinTheBudget(t *testing.T) {
	const limit = 1 << 20
	s, err := store.Open(store.Config{Memory: limit, Eviction: "lru", MaxVariants: 1, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	a, head := New(s, limit, nil), httpcache.NewHead(http.Header{"Content-Type": {"text/html"}})
	put := func(i int) *store.Entry {
		entry, err := s.Put(&store.Entry{
			Key: store.Key{Name: fmt.Sprint("a.test/", i)}, Meta: store.Meta{FetchBegan: store.Now()},
			Head: head, Body: fmt.Appendf(nil, `%1000d<esi:include src="/f"/>`, i),
		}, 0)
		if err != nil {
			t.Fatal(err)
		}
		return entry
	}
	first := put(0)
	before := s.Stats().Bytes
	popular, _ := a.Shell(first, 0)
	if charged := s.Stats().Bytes - before; charged != popular.Footprint() {
		t.Errorf("a document of %d bytes is charged %d", popular.Footprint(), charged)
	}
	for i := range 1000 {
		_, _ = a.Shell(put(i+1), 0)
		s.Touch(first, 0)
		if again, _ := a.Shell(s.Get(first.Key), 0); again != popular || s.Stats().Bytes > limit {
			t.Fatalf("after %d bodies, %d bytes are used, and the popular one was kept: %v", i, s.Stats().Bytes, again == popular)
		}
	}
	if s.Get(store.Key{Name: "a.test/1"}) != nil {
		t.Error("an old body is still known")
	}
	if s.Empty(); s.Stats().Bytes != 0 {
		t.Errorf("%d bytes stay charged", s.Stats().Bytes)
	}
}

func TestABodyThatDecodesToTooMuchIsRefused(t *testing.T) {
	var coded bytes.Buffer
	w := gzip.NewWriter(&coded)
	_, _ = w.Write(make([]byte, MaxSize+1))
	w.Close()
	if _, err := (Body{Bytes: coded.Bytes(), Coding: httpcache.Gzip}).Document(Fragment); !errors.Is(err, ErrTooLarge) {
		t.Error(err)
	}
}
