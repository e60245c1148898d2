package table

import (
	"bytes"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
)

const (
	// maxWriteBody is the largest body of a write that may be applied.
	maxWriteBody = 64 << 10
	// maxChange is the most JSON that one write sends to every edge.
	maxChange = 64 << 10
	// writeMemory covers the buffers of a write that is to be applied.
	writeMemory = maxWriteBody + 3*maxChange
)

const (
	wantRows    = "return=representation"
	wantNothing = "return=minimal"
)

// harmlessPreferences neither undo a write, nor change how its rows are written.
var harmlessPreferences = []string{
	wantRows, wantNothing, "count=exact", "resolution=merge-duplicates", "resolution=ignore-duplicates",
	"missing=default", "missing=null", "handling=strict", "handling=lenient", "tx=commit",
}

// Write is a write whose rows can be had from the origin without its writer being any the wiser.
type Write struct {
	view
	preferences []string
	// selected is what the writer wants of the rows, if it wants them and not all of each.
	selected    []selection
	selectQuery string
	// target asks for all columns.
	target              string
	columns, onConflict []string
}

// ParseWrite returns nil for a write that can only drop the table.
func ParseWrite(r *request.Request) *Write {
	v, err := viewOf(r, "Content-Profile")
	_, acceptErr := wantsSingular(r.Header())
	w := &Write{view: v, preferences: preferences(r.Header())}
	returns := 0
	for _, preference := range w.preferences {
		if strings.HasPrefix(preference, "return=") {
			returns++
		}
		if !slices.Contains(harmlessPreferences, preference) {
			return nil
		}
	}
	filtered, ok := w.parseTarget()
	switch {
	case err != nil || acceptErr != nil || !ok || returns > 1:
		return nil
	case r.Header()["Range"] != nil, r.Method == http.MethodPost && filtered: // These may narrow the rows returned alone.
		return nil
	case r.Method == http.MethodPost, r.Method == http.MethodPut:
		return w
	case r.Method == http.MethodPatch, r.Method == http.MethodDelete:
		// Returning rows subjects a write to the policies for reading. Only a filter has done so already.
		if filtered || w.wantsRows() {
			return w
		}
	}
	return nil
}

func (w *Write) wantsRows() bool { return slices.Contains(w.preferences, wantRows) }

func (w *Write) parseTarget() (filtered, ok bool) {
	path, rawQuery, _ := strings.Cut(w.request.Target, "?")
	parameters, err := parseParameters(rawQuery)
	if err != nil {
		return false, false
	}
	pairs := strings.Split(rawQuery, "&")
	var kept []string
	for i, param := range parameters {
		p := parser{rest: param.value}
		switch param.name {
		case "select":
			repeated := w.selected != nil
			if w.selected, ok = p.selections(); !ok || p.rest != "" || repeated {
				return false, false
			}
			w.selectQuery = "?" + pairs[i]
			continue
		case "columns":
			w.columns, ok = p.names()
		case "on_conflict":
			w.onConflict, ok = p.names()
		case "limit", "offset", "order": // Some versions apply them to the rows returned alone.
			ok = false
		case "or", "and", "not.or", "not.and":
			// PostgREST before 14.4 applies these again to the rows as they now stand, which only a DELETE leaves alone.
			ok, filtered = w.request.Method == http.MethodDelete, true
		default:
			ok, filtered = true, true
		}
		if !ok {
			return false, false
		}
		kept = append(kept, pairs[i])
	}
	if slices.Equal(w.selected, []selection{{column: "*"}}) {
		w.selected, w.selectQuery = nil, ""
	}
	if w.target = path; len(kept) > 0 {
		w.target += "?" + strings.Join(kept, "&")
	}
	return filtered, true
}

func (p *parser) names() (names []string, ok bool) {
	for more := true; more; more = p.comma() {
		name, ok := p.name()
		if !ok {
			return nil, false
		}
		names = append(names, name)
	}
	return names, p.rest == ""
}

// inquiry returns the request to put to Tables.version, wherever the copy is, before the write is sent.
func (w *Write) inquiry() *request.Request {
	r := *w.request
	r.Method, r.Target, r.Fields = http.MethodHead, w.path+w.selectQuery, httpcache.Header(w.identity)
	return &r
}

// send has the origin do the write, and returns the response that the writer asked for, with a change for
// Tables.Apply if there can be one. The base is the answer to the write's inquiry.
func (w *Write) send(base uint64, body []byte, edge Writer) (resp *http.Response, encoded []byte, err error) {
	send := func(target string, fields http.Header) (*http.Response, error) {
		q := *w.request
		q.Target = target
		req := q.OriginRequest()
		maps.Copy(req.Header, fields)
		if delete(req.Header, "Expect"); len(body) > 0 {
			req.Body, req.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
		}
		return edge.Send(req)
	}
	c := &change{variant: w.Variant, base: base, token: rand.Uint64(), deleted: w.request.Method == http.MethodDelete}
	if !w.noteAssigned(c, body) {
		resp, err = send(w.request.Target, nil)
		return resp, nil, err
	}
	prefer := append(slices.DeleteFunc(slices.Clone(w.preferences), func(p string) bool { return strings.HasPrefix(p, "return=") }), wantRows)
	resp, err = send(w.target, http.Header{"Prefer": {strings.Join(prefer, ", ")}, "Accept-Encoding": {"identity"}})
	if err != nil {
		return nil, nil, err
	}
	// A role may be allowed to write a row that it may not read. The origin has undone the attempt.
	if denied := resp.StatusCode == http.StatusUnauthorized || resp.StatusCode == http.StatusForbidden; denied && (!w.wantsRows() || w.selected != nil) {
		resp.Body.Close()
		resp, err = send(w.request.Target, nil)
		return resp, nil, err
	}
	if resp.StatusCode != http.StatusOK && resp.StatusCode != http.StatusCreated {
		return resp, nil, nil
	}
	_, varies := varied(httpcache.Header(resp.Header), w.request.Header())
	if c.rows, err = w.takeRows(resp); err != nil {
		return nil, nil, err
	}
	// A DELETE is sent again if its connection breaks, and then finds the rows gone.
	if c.rows == nil || varies || c.deleted && len(c.rows) <= len("[]") || w.lacksRows(c.rows, body, resp.Header) {
		return resp, nil, nil
	}
	return resp, c.encode(), nil
}

// lacksRows reports whether the origin has returned fewer rows than it counted, or than it was given to insert.
func (w *Write) lacksRows(returned, body []byte, h http.Header) bool {
	rows, _ := objects(returned)
	span, total, _ := strings.Cut(h.Get("Content-Range"), "/")
	_, last, _ := strings.Cut(span, "-")
	if n, err := strconv.Atoi(last); err == nil && n >= len(rows) {
		return true
	}
	if n, err := strconv.Atoi(total); err == nil && n > len(rows) {
		return true
	}
	if w.request.Method != http.MethodPost || slices.Contains(w.preferences, "resolution=ignore-duplicates") {
		return false
	}
	given, _ := objects(body)
	return len(given) > len(rows)
}

// noteAssigned notes the columns that an update or an upsert sets, and fails if the body does not show them.
func (w *Write) noteAssigned(c *change, body []byte) bool {
	if w.request.Method != http.MethodPatch && w.onConflict == nil {
		return true
	}
	if w.request.Method != http.MethodPatch {
		c.matchedOn = w.onConflict
	}
	if c.assigned = w.columns; w.columns != nil {
		return true
	}
	rows, ok := objects(body)
	if ok && len(rows) > 0 { // PostgREST insists that the others have the same.
		for name := range parts(rows[0]) {
			c.assigned = append(c.assigned, string(plain(name)))
		}
	}
	contentType := w.request.Header().Get("Content-Type")
	return ok && (contentType == "" || httpcache.MediaType(contentType) == jsonType)
}

// takeRows returns the rows of a response unless they are too many, and makes it the one that the writer asked for.
func (w *Write) takeRows(resp *http.Response) (rows []byte, err error) {
	whole := resp.Body
	if rows, err = io.ReadAll(io.LimitReader(whole, maxChange+1)); err != nil {
		whole.Close()
		return nil, err
	}
	body := io.MultiReader(bytes.NewReader(rows), whole)
	if len(rows) > maxChange {
		rows = nil
	}
	switch {
	case !w.wantsRows():
		w.withoutRows(resp)
		body = http.NoBody
	case w.selected != nil:
		body, resp.ContentLength = narrowed(body, w.selected), -1
		resp.Header.Del("Content-Length")
		if rows != nil {
			text, err := io.ReadAll(body)
			if err != nil {
				whole.Close()
				return nil, err
			}
			body, resp.ContentLength = bytes.NewReader(text), int64(len(text))
			resp.Header.Set("Content-Length", strconv.Itoa(len(text)))
		}
	}
	resp.Body = struct {
		io.Reader
		io.Closer
	}{body, whole}
	return rows, nil
}

// withoutRows gives a response the status and the fields that it would have had without return=representation.
func (w *Write) withoutRows(resp *http.Response) {
	h := resp.Header
	for _, name := range [...]string{"Content-Type", "Content-Profile", "Content-Length", "Location"} {
		delete(h, name)
	}
	if resp.ContentLength = 0; w.request.Method == http.MethodPost {
		h.Set("Content-Length", "0")
	} else {
		resp.StatusCode = http.StatusNoContent
	}
	var applied []string
	for preference := range httpcache.Members(httpcache.Value(httpcache.Header(h), "Preference-Applied")) {
		if preference != wantRows {
			applied = append(applied, preference)
		} else if slices.Contains(w.preferences, wantNothing) {
			applied = append(applied, wantNothing)
		}
	}
	if delete(h, "Preference-Applied"); len(applied) > 0 {
		h.Set("Preference-Applied", strings.Join(applied, ", "))
	}
}
