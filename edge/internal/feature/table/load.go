package table

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

const (
	// How long a table is passed through after a load that failed for a lasting reason, or for one that may pass.
	longRest  = time.Minute
	shortRest = time.Second

	maxPending = 256
)

// A load fetches a table for all the reads that wait for it.
//
// While it runs, a marker stands in the store in the copy's place. Whatever would drop the copy drops the marker,
// and so the load. Writes that are to be applied wait in pending, so a table under steady writes can still be loaded.
type load struct {
	*Tables
	view
	number uint64
	// reserved is the memory taken for the load's buffers.
	reserved int64
	// Guarded by the table's lock.
	pending []*change

	done   chan struct{}
	result *held
	err    error
}

// ask sends a request as the view's role, with one more field, and fails unless it succeeds.
func (v *view) ask(t *Tables, method, target, field, value string) (*http.Response, error) {
	h := v.identity.Clone()
	h.Set("Accept", "*/*")
	h.Set("Accept-Encoding", "identity")
	h.Set(field, value)
	q := *v.request
	q.Method, q.Target, q.Fields, q.Client = method, target, httpcache.Header(h), ""
	resp, err := t.loader(&q)
	if err != nil {
		return nil, fmt.Errorf("%s %.80s failed: %w", method, target, err)
	}
	if resp.StatusCode == http.StatusOK || resp.StatusCode == http.StatusPartialContent {
		return resp, nil
	}
	resp.Body.Close()
	err = fmt.Errorf("the origin answered %s %.80s with %d", method, target, resp.StatusCode)
	if resp.StatusCode < http.StatusInternalServerError && resp.StatusCode != http.StatusTooManyRequests {
		err = refusal(err.Error())
	}
	return nil, err
}

func (l *load) run() {
	began := store.Now()
	l.err = errors.New("the table's load was abandoned") // Only a panic leaves this standing.
	defer func() {
		l.store.Release(l.reserved)
		lock := l.lock(l.Name)
		defer lock.Unlock()
		if l.err != nil {
			l.giveUp(store.Now().Sub(began))
		}
		if lock.loads[l.Key] == l {
			delete(lock.loads, l.Key)
		}
		close(l.done)
	}()
	l.result, l.err = l.fetch()
}

// giveUp has reads passed on for a while. The caller holds the table's lock.
func (l *load) giveUp(took time.Duration) {
	if marker := l.marker(); marker != nil {
		l.store.Remove(marker)
	}
	rest := shortRest
	_, lasting := errors.AsType[refusal](l.err)
	switch {
	case errors.Is(l.err, errOvertaken):
		// However many writes come, futile loads take no more than half of the time.
		if previous, _ := l.failures.recall(l.Name); errors.Is(previous, errOvertaken) {
			rest = took
		} else {
			rest = 0
		}
	case errors.Is(l.err, errNotRows):
		l.descriptions.forget(l.descriptionKey()) // The table may just have been altered.
	case lasting && !errors.Is(l.err, errNoMemory):
		rest = longRest
	}
	l.failures.put(l.Name+"\n"+l.Variant, l.err, rest)
	l.failures.put(l.Name, l.err, longRest) // For Explain, which knows no variant.
}

func (l *load) fetch() (*held, error) {
	s, err := l.describe()
	if err != nil {
		return nil, err
	}
	// Asking for the first row too many spares the database a count of a table of any size.
	maxRows := l.maxSize(l.rule) / (len(s.columns) * (bytesPerCell + 1))
	beyond, err := l.page("limit=1&offset="+strconv.Itoa(maxRows), false)
	switch {
	case err != nil:
		return nil, err
	case len(beyond.rows) > 0:
		return nil, errTooLarge
	}
	if err := l.mark(beyond.draft); err != nil {
		return nil, err
	}
	s, head, err := l.fetchRows(s, maxRows)
	if err != nil {
		return nil, err
	}
	return l.finish(s, head)
}

// fetchRows pages by key, not by offset, so that a write between two pages cannot make it miss another row. Each
// page begins with the last row of the one before, which shows if a view's key is not unique there.
func (l *load) fetchRows(s *snapshot, maxRows int) (_ *snapshot, head []byte, err error) {
	var key []string
	for _, col := range s.keyColumns() {
		key = append(key, s.columns[col].name)
	}
	for from, size := "", 0; ; {
		p, err := l.page(pageQuery(key, from, maxRows), true)
		if err != nil {
			return nil, nil, err
		}
		rows, had := p.rows, s.rows
		if from == "" {
			head, s.proven = p.draft.Head, len(rows)
		} else if len(rows) > 0 && fromKey(key, rows[0]) == from {
			rows = rows[1:]
		}
		for _, row := range rows {
			if err := s.appendObject(row); err != nil {
				return nil, nil, err
			}
			size += len(row)
		}
		switch {
		case max(size, s.size()) > l.maxSize(l.rule) || s.rows+p.total-len(p.rows) > maxRows:
			return nil, nil, errTooLarge
		case len(p.rows) == p.total:
			s, err = keyed(s)
			return s, head, err
		case len(key) == 0 || s.rows == had:
			return nil, nil, errNoKey
		case l.marker() == nil:
			return nil, nil, errOvertaken
		}
		s.rowCap, from = len(p.rows), fromKey(key, rows[len(rows)-1])
	}
}

const errNoKey refusal = "the table has more rows than the origin sends at once, and no unique key to page by"

// keyed puts a table in the order of its key. One that came in one piece can do without.
func keyed(s *snapshot) (*snapshot, error) {
	if sorted, ok := s.sortedByKey(); ok {
		return sorted, nil
	}
	if s.rowCap > 0 {
		return nil, errNoKey
	}
	for col := range s.columns {
		s.columns[col].key = false
	}
	return s, nil
}

func pageQuery(key []string, from string, limit int) string {
	query := "limit=" + strconv.Itoa(limit)
	if len(key) > 0 {
		names := make([]string, len(key))
		for i, name := range key {
			names[i] = spellName(name)
		}
		query += "&order=" + url.QueryEscape(strings.Join(names, ","))
	}
	return query + from
}

// fromKey returns the parameters that select a row and all that follow it in the order of the key.
func fromKey(key []string, row []byte) string {
	cells := make(map[string]string)
	for name, cell := range parts(row) {
		cells[string(plain(name))] = string(plain(cell))
	}
	// An index can start from this one.
	from := "&" + url.QueryEscape(spellName(key[0])) + "=gte." + url.QueryEscape(cells[key[0]])
	var group string
	for i, name := range slices.Backward(key) {
		column, operand := spellName(name), spellQuoted(cells[name])
		if i == len(key)-1 {
			group = column + ".gte." + operand
		} else {
			group = fmt.Sprintf("or(%s.gt.%s,and(%[1]s.eq.%[2]s,%s))", column, operand, group)
		}
	}
	if len(key) > 1 {
		from += "&or=" + url.QueryEscape(strings.TrimPrefix(group, "or"))
	}
	return from
}

var quoteEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

func spellQuoted(text string) string { return `"` + quoteEscaper.Replace(text) + `"` }

func spellName(name string) string {
	bare, ok := (&parser{rest: name}).name()
	if ok && bare == name && !slices.Contains([]string{"select", "order", "limit", "offset", "and", "or", "not", "columns", "on_conflict"}, name) {
		return name
	}
	return spellQuoted(name)
}

// fetched is one response of rows.
type fetched struct {
	draft *store.Entry
	rows  [][]byte
	total int
}

func (l *load) page(query string, counted bool) (p fetched, err error) {
	field, value := "Accept", "*/*"
	if counted {
		field, value = "Prefer", "count=exact"
	}
	sent := store.Now()
	resp, err := l.ask(l.Tables, http.MethodGet, l.path+"?"+query, field, value)
	if err != nil {
		return p, err
	}
	defer resp.Body.Close()
	if p.draft, err = l.draft(resp.Header, sent); err != nil {
		return p, err
	}
	body, err := l.read(resp, l.maxSize(l.rule))
	if err != nil {
		return p, err
	}
	var ok bool
	if p.rows, ok = objects(body); !ok {
		return p, errNotRows
	}
	_, total, _ := strings.Cut(resp.Header.Get("Content-Range"), "/")
	if p.total, err = strconv.Atoi(total); counted && (err != nil || p.total < len(p.rows)) {
		return p, refusal("the origin does not count the table's rows in Content-Range")
	}
	return p, nil
}

// draft returns an entry without a body, if a response's rows may be shared.
func (l *load) draft(h http.Header, sent store.Time) (*store.Entry, error) {
	received := store.Now()
	// The request's credentials do not count against it, since the rule calls them public.
	terms := httpcache.Judge(httpcache.Exchange{
		Request: httpcache.Header(nil), Status: http.StatusOK, Header: h, Sent: sent.Std(), Received: received.Std(),
	}, httpcache.Policy{TTL: l.rule.TTL, DefaultTTL: l.rule.DefaultTTL})
	switch {
	case terms.Refusal == httpcache.RefusedNoFreshness, terms.Refusal == "" && terms.Age >= terms.Lifetime:
		return nil, refusal("the table has no lifetime (a rule with ttl would give it one)")
	case terms.Refusal != "":
		return nil, refusef("the origin's response may not be shared (%s)", terms.Refusal)
	case httpcache.MediaType(h.Get("Content-Type")) != jsonType || httpcache.ParseCoding(h.Get("Content-Encoding")) != httpcache.Identity:
		return nil, refusal("the origin does not send the table as plain JSON")
	}
	for _, name := range terms.Withheld {
		delete(h, name)
	}
	tags, birth := store.TakeTags(h), received.Add(-terms.Age)
	return &store.Entry{Key: l.Key, Tags: tags, Head: storedHead(h), Meta: store.Meta{
		Status: http.StatusOK, Birth: birth, FreshUntil: birth.Add(terms.Lifetime), FetchBegan: sent,
	}}, nil
}

// read returns a body of up to limit bytes. It reserves memory for that and for the snapshots made of it.
func (l *load) read(resp *http.Response, limit int) (body []byte, err error) {
	defer resp.Body.Close()
	if resp.ContentLength > int64(limit) {
		return nil, errTooLarge
	}
	for err == nil {
		if len(body) == cap(body) {
			more := min(max(int(resp.ContentLength)+1-len(body), len(body)/2, 512), limit+1-len(body))
			if !l.store.Reserve(3 * int64(more)) {
				return nil, errNoMemory
			}
			l.reserved += 3 * int64(more)
			body = append(make([]byte, 0, len(body)+more), body...)
		}
		var n int
		n, err = resp.Body.Read(body[len(body):cap(body)])
		if body = body[:len(body)+n]; len(body) > limit {
			return nil, errTooLarge
		}
	}
	if !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("the origin's response was cut short: %w", err)
	}
	return body, nil
}

// mark puts the load's marker in the store: a snapshot without columns, which has the version of the load.
func (l *load) mark(draft *store.Entry) error {
	defer l.lock(l.Name).Unlock()
	draft.FetchBegan = store.Now()
	draft.Body = (&snapshot{lineage: lineage{load: l.number, version: l.number}}).encode()
	_, err := l.store.Put(draft, 0)
	return storeError(err)
}

func storeError(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, store.ErrNoRoom):
		return errNoMemory
	}
	return errOvertaken
}

func (l *load) marker() *store.Entry {
	if c := l.stored(l.Key); c != nil && c.isMarker() && c.load == l.number {
		return c.entry
	}
	return nil
}

// finish brings the table up to date, and stores it in the marker's place.
func (l *load) finish(s *snapshot, head []byte) (*held, error) {
	lock := l.lock(l.Name)
	defer lock.Unlock()
	delete(lock.loads, l.Key) // A read that comes after the next write must not be given this result.
	checked, marker := store.Now(), l.marker()
	if marker == nil {
		return nil, errOvertaken
	}
	s.lineage, s.maxSize = lineage{load: l.number, version: l.number}, l.maxSize(l.rule)
	for _, c := range l.pending {
		if s = s.apply(c); s == nil {
			return nil, errOvertaken
		}
	}
	s.lineage = s.after(rand.Uint64(), nil) // Only a write that began during the load has the load's own version.
	draft := marker.Draft()
	draft.SetBody(s.encode())
	draft.Head, draft.FetchBegan, draft.Cost = head, checked, checked.Sub(marker.Birth)
	draft.TotalSize = int64(len(draft.Body))
	l.store.Release(l.reserved)
	l.reserved = 0
	entry, err := l.store.Put(draft, 0)
	if err != nil {
		return nil, storeError(err)
	}
	l.failures.forget(l.Name)
	return &held{entry, decode(entry.Body)}, nil
}
