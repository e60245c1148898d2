package httpcache

import (
	"bytes"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dunglas/httpsfv"
)

func TestParseDate(t *testing.T) {
	want := time.Date(1994, 11, 6, 8, 49, 37, 0, time.UTC)
	for _, text := range []string{"Sun, 06 Nov 1994 08:49:37 GMT", "Sunday, 06-Nov-94 08:49:37 GMT", "Sun Nov  6 08:49:37 1994", "SUN, 06 nov 1994 08:49:37 gmt"} {
		if got, valid := parseDate(text); !valid || !got.Equal(want) {
			t.Errorf("%q gave %v, %t", text, got, valid)
		}
	}
	for _, text := range []string{"", "0", "Sun, 06 Nov 1994 08:49:37 CET", "Sun, 6 Nov 1994 08:49:37 GMT", "Sun, 06 Nov 1994 8:49:37 GMT", "Sun, 31 Nov 1994 08:49:37 GMT"} {
		if _, valid := parseDate(text); valid {
			t.Errorf("%q was taken for a date", text)
		}
	}
}

func FuzzParseDate(f *testing.F) {
	f.Add("Sunday, 06-Nov-94 08:49:37 GMT")
	f.Fuzz(func(t *testing.T, text string) {
		if date, valid := parseDate(text); valid {
			if again, _ := parseDate(FormatDate(date)); !again.Equal(date) {
				t.Errorf("%v came back as %v", date, again)
			}
		}
	})
}

func FuzzMembers(f *testing.F) {
	f.Add(`a, "b, \"c", ,d`)
	f.Fuzz(func(t *testing.T, list string) {
		members := slices.Collect(Members(list))
		if again := slices.Collect(Members(strings.Join(members, ","))); !slices.Equal(again, members) {
			t.Errorf("%q came back as %q", members, again)
		}
		if !HasLooped("self; a=1,"+list, "SELF") {
			t.Error("a loop was hidden")
		}
	})
}

func TestHeadKeepsEveryLineButAge(t *testing.T) {
	h := header("B: 1|B: 2: x|A: |Age: 5")
	head := NewHead(h)
	delete(h, "Age")
	if got := head.Header(); !reflect.DeepEqual(got, h) {
		t.Errorf("got %v, want %v", got, h)
	}
	if Value(head, "B") != "1, 2: x" || !Has(head, "A") || Has(head, "C") {
		t.Errorf("wrong fields from %q", head)
	}
	// Heads are on disks, and cross between versions.
	if want := "A:\nB:1\nB:2: x\n"; string(head) != want {
		t.Errorf("the stored form is %q, want %q", head, want)
	}
}

func FuzzHead(f *testing.F) {
	f.Add([]byte("A:1\nB:2\n"), "x\nSet-Cookie:y")
	f.Add([]byte("A:1\nno end"), "")
	f.Fuzz(func(t *testing.T, damaged []byte, value string) {
		Head(damaged).Header()
		head := NewHead(http.Header{"A": {value}})
		if got, present := head.Field("A"); present && got != value || bytes.Count(head, []byte("\n")) > 1 {
			t.Errorf("%q was stored as %q", value, head)
		}
	})
}

func TestSelector(t *testing.T) {
	names, _ := VaryNames(fields("Vary: foo, Accept-Encoding|Vary: accept-language, FOO, cookie"))
	if names != "Accept-Language,Cookie,Foo" {
		t.Fatalf("the names are %q", names)
	}
	for _, c := range []struct {
		a, b string
		same bool
	}{
		{"Foo: 1, 2", "Foo: 1|Foo: 2", true},
		{"Foo: 1,2|Bar: 1", "Foo: 1 ,  2|Bar: 2", true},
		{"Foo: 1, 2", "Foo: 2, 1", false},
		{"Foo: a", "Foo: A", false},
		{"Foo: ", "", false},
		{"Foo: 1", "Cookie: 1", false},
		{"Cookie: a=1,2", "Cookie: a=1, 2", false},
		{"Accept-Language: en, de;q=0.5", "Accept-Language: DE; q=0.50,EN", true},
		{"Accept-Language: en, de", "Accept-Language: de, en", false},
	} {
		if got := Select(names, fields(c.a)).Matches(fields(c.b)); got != c.same {
			t.Errorf("%q and %q match: %t, want %t", c.a, c.b, got, c.same)
		}
	}
}

func FuzzSelector(f *testing.F) {
	f.Add("accept-language, x", "en;q=0.5, de")
	f.Fuzz(func(t *testing.T, vary, value string) {
		names, _ := VaryNames(Header{"Vary": {vary}})
		request := Header{"Accept-Language": {value}, "X": {value}}
		if s := Select(names, request); !s.Matches(request) || s.Names() != names || strings.Contains(string(s), " ") {
			t.Errorf("selector %q does not fit its own request", s)
		}
	})
}

func FuzzParseAccepted(f *testing.F) {
	f.Add("br;q=0.123, *;q=0, GZIP; Q=1.0")
	f.Fuzz(func(t *testing.T, value string) {
		accepted := ParseAccepted(value)
		if best := accepted.Best(); accepted[best] == 0 || accepted[best] != slices.Max(accepted[:]) || accepted[best] > 1000 {
			t.Errorf("%v is not the best of %v", best, accepted)
		}
	})
}

func TestNotModified(t *testing.T) {
	stored := fields(`ETag: "a,b"|Last-Modified: ` + at(0))
	for request, want := range map[string]bool{
		`If-None-Match: "x", W/"a,b"`: true, `If-None-Match: *`: true, `If-None-Match: "a"`: false,
		"If-Modified-Since: " + at(0): true, "If-Modified-Since: " + at(-time.Second): false, "If-Modified-Since: soon": false,
		`If-None-Match: "x"|If-Modified-Since: ` + at(0): false, "": false,
	} {
		if got := NotModified(fields(request), 200, stored); got != want {
			t.Errorf("%q gave %t", request, got)
		}
	}
	if NotModified(fields("If-None-Match: *"), 404, stored) {
		t.Error("a condition was evaluated for a 404")
	}
}

func TestResolveRanges(t *testing.T) {
	for value, want := range map[string][]Span{
		"bytes=0-0,-1": {{0, 1}, {99, 1}}, "BYTES=90-": {{90, 10}}, "bytes=-500": {{0, 100}},
		"bytes=0-9, 10-19, 15-29": {{0, 30}}, "bytes=1-,1-": {{0, 100}}, "bytes=100-, 5-5": {{5, 1}}, "bytes=100-": nil,
	} {
		if got := ParseRanges(value).Resolve(100); !slices.Equal(got, want) {
			t.Errorf("%q gave %v, want %v", value, got, want)
		}
	}
	if ParseRanges("bytes="+strings.Repeat("1-1,", maxRanges+1)) != nil {
		t.Error("too many ranges were accepted")
	}
}

func FuzzRanges(f *testing.F) {
	f.Add("bytes=0-5,7-,-2", uint32(10))
	f.Add("bytes 0-5/10", uint32(0))
	f.Fuzz(func(t *testing.T, value string, size uint32) {
		total, sum := int64(size), int64(0)
		for _, span := range ParseRanges(value).Resolve(total) {
			sum += span.Length
			if again, _, _ := ParseContentRange(span.ContentRange(total)); again != span || span.Start < 0 || sum > total {
				t.Errorf("span %v of %d bytes came back as %v", span, total, again)
			}
		}
		if span, total, valid := ParseContentRange(value); valid && (span.Start < 0 || span.Length <= 0 || span.End() > total) {
			t.Errorf("span %v is not within %d bytes", span, total)
		}
	})
}

func TestStatusIsAStructuredList(t *testing.T) {
	for want, status := range map[string]Status{
		"covey/e1; hit; ttl=55": {Hit: true, HasTTL: true, TTL: 55500 * time.Millisecond},
		"covey/e1; fwd=stale; fwd-status=503; ttl=-1; collapsed; detail=stale-if-error": {
			Forward: ForwardStale, ForwardStatus: 503, HasTTL: true, TTL: -time.Millisecond, Collapsed: true, Detail: "stale-if-error",
		},
	} {
		got := string(status.Append(nil, "covey/e1"))
		if _, err := httpsfv.UnmarshalList([]string{got}); got != want || err != nil {
			t.Errorf("got %q (%v), want %q", got, err, want)
		}
	}
}

func FuzzSurrogateControl(f *testing.F) {
	f.Add(`max-age=30+600, content="ESI/1.0";a, stale-if-error=1`)
	f.Fuzz(func(t *testing.T, value string) {
		AsksProcessing(Header{SurrogateControl: {value}}, "ESI/1.0")
		if d := directivesOf(http.Header{SurrogateControl: {"no-store;covey", value}}); !d.noStore {
			t.Errorf("%q undid no-store", value)
		}
		if d := directivesOf(http.Header{SurrogateControl: {value}, "Cache-Control": {"private"}}); !d.private || d.maxAge.Duration < 0 {
			t.Errorf("%q gave %+v", value, d)
		}
	})
}
