package table

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"

	"github.com/covey-cdn/covey/internal/config"
)

const sampleDescription = `{"definitions": {"items": {"properties": {
	"at": {"format": "timestamp with time zone"},
	"big": {"format": "int64"},
	"colour": {"format": "integer"},
	"doc": {"format": "jsonb"},
	"id": {"format": "int32", "description": "Note:\nThis is a Primary Key.<pk/>"},
	"name": {"format": "text"},
	"price": {"format": "numeric"},
	"size": {"format": "public.size", "enum": ["small", "large"]}
}}}}`

const sampleRows = `[
	{"id":3,"name":"a,b","price":0.10000000000000000001,"big":9007199254740993,"at":"2024-03-01T00:00:00.5+00:00","size":"small","doc":null,"colour":"#fff"},
	{"id":1,"name":"Émile","price":1.50,"big":9007199254740992,"at":"2024-03-01T10:00:00+11:00","size":"large","doc":{"a": ["]"]},"colour":null},
	{"id":4,"name":"say \"hi\"","price":"NaN","big":9223372036854775807,"at":"infinity","size":"large","doc":1,"colour":null},
	{"id":2,"name":null,"price":0.1,"big":null,"at":null,"size":null,"doc":null,"colour":null}]`

func sample(t testing.TB) *snapshot {
	t.Helper()
	d, err := parseDescription([]byte(sampleDescription))
	if err != nil {
		t.Fatal(err)
	}
	s := &snapshot{lineage: lineage{load: 1, version: 1}.after(2, nil), columns: d["items"], proven: 4, maxSize: 1 << 20}
	rows, _ := objects([]byte(sampleRows))
	for _, row := range rows {
		if err := s.appendObject(row); err != nil {
			t.Fatal(err)
		}
	}
	s, _ = s.sortedByKey()
	return decode(s.encode())
}

func answer(s *snapshot, rawQuery string, h http.Header) (string, error) {
	rule := config.NewRule()
	r, err := ParseRead(&request.Request{Rule: &rule, Method: http.MethodGet, Host: "site.test", Target: "/items?" + rawQuery, Fields: httpcache.Header(h)})
	if err != nil {
		return "", err
	}
	p, err := s.evaluate(r.query, false)
	if err != nil {
		return "", err
	}
	rendered := &rendering{page: p}
	body, err := io.ReadAll(rendered)
	if int64(len(body)) != rendered.length() {
		return "", io.ErrShortBuffer
	}
	return string(body), err
}

func ids(s *snapshot, rawQuery string) (string, error) {
	body, err := answer(s, "select=id&"+rawQuery, nil)
	return strings.NewReplacer(`{"id":`, "", "}", "", rowSeparator, " ", "[", "", "]", "").Replace(body), err
}

var sampleQueries = map[string]string{
	"id=gt.2":                          "3 4",
	"name=neq.x":                       "1 3 4",
	"name=not.eq.x":                    "1 3 4",
	"name=isdistinct.x":                "1 2 3 4",
	"name=not.in.()":                   "1 2 3 4",
	`name=in.("a,b","say+\"hi\"")`:     "3 4",
	"name=like._mile":                  "1",
	"name=ilike.*MILE":                 "1",
	"not.or=(id.eq.1,size.eq.small)":   "4",
	"or=(name.is.null,and(id.gte.4))":  "2 4",
	"big=eq.9007199254740993":          "3",
	"big=gt.9223372036854775806":       "4",
	"price=eq.1.5":                     "1",
	"price=gt.0.1":                     "1 3 4",
	"order=price.desc":                 "4 1 3 2",
	"at=lt.2024-03-01T00:00:00Z":       "1",
	"at=eq.2024-02-29T19:00:00.50-05":  "3",
	"order=at.desc":                    "2 4 3 1",
	"order=at.desc.nullslast&offset=1": "3 1 2",
	"order=size&limit=3":               "3 1 4",
	"limit=0":                          "",
}

func TestAnswersAsPostgresWould(t *testing.T) {
	s := sample(t)
	for query, want := range sampleQueries {
		if got, err := ids(s, query); got != want || err != nil {
			t.Errorf("%s: got %q, %v; want %q", query, got, err, want)
		}
	}
	const want = `[{"cost":1.50,"doc":{"a": ["]"]}}, ` + "\n" + ` {"cost":0.1,"doc":null}]`
	if got, err := answer(s, "select=cost:price,doc&order=id", http.Header{"Range": {"0-1"}}); got != want {
		t.Errorf("got %s, %v", got, err)
	}
}

var doubtfulQueries = map[string]string{
	"select=id,shops(name)":   "query language",
	"select=id::text":         "query language",
	"name=fts.cat":            "query language",
	"doc->a=eq.1":             "query language",
	"shops.limit=1":           "query language",
	"limit=1&limit=2":         "query language",
	"limit=-1":                "query language",
	"or=(id.eq.1)x":           "query language",
	"id=eq.1;id=eq.2":         "well-formed",
	"name=eq.%ff":             "well-formed",
	"name=eq.%00":             "well-formed",
	"select=id,id":            "twice",
	"total=eq.1":              "no column",
	"order=name":              "collation",
	"name=gt.a":               "collation",
	"name=ilike.é":            "locale",
	`name=like.a\`:            "backslash",
	"doc=is.null":             "type",
	"colour=eq.1":             "type", // Its values are not written as integers are.
	"id=eq.40000":             "not certain",
	"id=eq.1.0":               "not certain",
	"size=eq.huge":            "not certain",
	"at=gt.2024-03-01":        "not certain",
	"at=gt.2023-02-29T00:00Z": "not certain",
	"limit=2":                 "tell apart",
	"order=size&limit=2":      "tell apart",
	"order=size&offset=2":     "tell apart",
	strings.Repeat("id=eq.1&", maxConditions) + "id=eq.1": "conditions",
	"or=(" + strings.Repeat("or(", 1<<16):                 "conditions",
}

func TestPassesOnWhatIsInDoubt(t *testing.T) {
	s := sample(t)
	for query, reason := range doubtfulQueries {
		if got, err := answer(s, query, nil); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("%.80s: got %q, %v; want a reason with %q", query, got, err, reason)
		}
	}
	for _, h := range []http.Header{
		{"Authorization": {"Bearer x"}}, {"Apikey": {"x"}}, {"Cookie": {"a=b"}}, {"Accept": {"text/csv"}}, {"Prefer": {"count=planned"}},
		{"Prefer": {"count=exact, timezone=UTC"}}, {"Range": {"bytes=0-1"}}, {"Range": {"2-1"}}, {"If-None-Match": {"*"}},
	} {
		if got, err := answer(s, "order=id", h); err == nil {
			t.Errorf("%v: got %s", h, got)
		}
	}
}

func TestStoredVersion1Opens(t *testing.T) {
	stored, err := os.ReadFile("testdata/snapshot-v1")
	if err != nil {
		t.Fatal(err)
	}
	s := decode(stored)
	for query, want := range sampleQueries {
		if got, err := ids(s, query); got != want {
			t.Errorf("%s: got %q, %v; want %q", query, got, err, want)
		}
	}
	if !bytes.Equal(s.encode(), stored) {
		t.Error("it is written back differently")
	}
	for size := range stored {
		if decode(stored[:size]) != nil {
			t.Fatalf("its first %d bytes open", size)
		}
	}
}

// FuzzQuery holds that an answer is JSON of the stated length, and that a filter and its negation share no row.
func FuzzQuery(f *testing.F) {
	for query := range sampleQueries {
		f.Add(query, "")
	}
	for query := range doubtfulQueries {
		f.Add(query[:min(len(query), 300)], "1-2")
	}
	s := sample(f)
	f.Fuzz(func(t *testing.T, query, span string) {
		h := http.Header{}
		if span != "" {
			h.Set("Range", span)
		}
		body, err := answer(s, query, h)
		if _, refused := err.(refusal); !refused && !json.Valid([]byte(body)) { //nolint:errorlint // none is wrapped
			t.Fatalf("got %q, %v", body, err)
		}
		rule := config.NewRule()
		ParseWrite(&request.Request{Rule: &rule, Method: http.MethodPatch, Target: "/items?" + query})
		q, err := parseQuery(query)
		if err != nil {
			return
		}
		e := &evaluation{snapshot: s, byCodePoint: true}
		isTrue, err := e.compile(q.where, true)
		isFalse, _ := e.compile(q.where, false)
		for row := 0; row < s.rows && err == nil; row++ {
			if isTrue(row) && isFalse(row) {
				t.Fatalf("row %d both matches and does not", row)
			}
		}
	})
}

// FuzzRows holds that no rows from an origin or a peer can spoil a table.
func FuzzRows(f *testing.F) {
	f.Add([]byte(sampleRows))
	f.Add([]byte(sampleRow(7, "new")))
	s := sample(f)
	f.Fuzz(func(t *testing.T, rows []byte) {
		decodeChange(rows)
		_, _ = parseDescription(rows)
		_, _ = io.ReadAll(narrowed(bytes.NewReader(rows), []selection{{"a", "id"}}))
		if next := s.apply(&change{base: s.version, token: 8, rows: rows}); next != nil {
			next.proven = next.rows
			if body, err := answer(decode(next.encode()), "order=id", nil); !json.Valid([]byte(body)) {
				t.Fatalf("got %q, %v", body, err)
			}
		}
	})
}
