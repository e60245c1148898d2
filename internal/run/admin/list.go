package admin

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/redact"
	"github.com/covey-cdn/covey/internal/survey"
	"github.com/covey-cdn/covey/placement"
)

// The usual and the greatest number of objects in a page.
const (
	DefaultListLimit = 100
	MaxListLimit     = 1000
)

const listCursorVersion = 1

// ListQuery is the query of GET /api/v1/objects. An object must match each filter that is set.
type ListQuery struct {
	Sites       []string
	Prefix, Tag string
	Cursor      string
	Limit       int
}

// Listing is one page of cached objects.
type Listing struct {
	Objects []Object `json:"objects"`
	// Cursor asks for the next page, and is empty after the last. A page may be empty and yet have a next.
	Cursor string `json:"cursor"`
	// Missing are left out of this page and all later ones.
	Missing []Missing `json:"missing"`
}

// Object is one edge's copy of a response.
type Object struct {
	URL    string `json:"url"`
	Region string `json:"region,omitempty"`
	Copy
	InMemory bool `json:"in_memory"`
	OnDisk   bool `json:"on_disk"`
	Spare    bool `json:"spare"`
}

// List returns one page of what the edges have cached.
func (c *Client) List(ctx context.Context, q ListQuery) (Listing, error) {
	query := url.Values{"site": q.Sites, "prefix": {q.Prefix}, "tag": {q.Tag}, "cursor": {q.Cursor}, "limit": {strconv.Itoa(q.Limit)}}
	return call[Listing](ctx, c, http.MethodGet, "objects?"+query.Encode(), nil)
}

// hostsOf reads the sites that a query names, as hosts or as URLs.
func hostsOf(typed []string) (hosts []string, err error) {
	for _, site := range typed {
		site = strings.TrimSpace(site)
		host := redact.Printable(site)
		if !strings.HasPrefix(site, "*") {
			if host, err = purgedSite(site); err != nil {
				return nil, err
			}
		}
		hosts = append(hosts, host)
	}
	return hosts, nil
}

func readListQuery(query url.Values) (in *api.ListRequest, err error) {
	in = &api.ListRequest{Tag: []byte(strings.TrimSpace(query.Get("tag")))}
	limit, err := strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(DefaultListLimit)))
	if err != nil || limit < 1 || limit > MaxListLimit {
		return nil, fmt.Errorf("limit must be a number from 1 to %d", MaxListLimit)
	}
	in.Limit = uint32(limit)
	if typed := strings.TrimSpace(query.Get("prefix")); typed != "" {
		prefix, err := purgedPrefix(typed)
		if err != nil {
			return nil, err
		}
		in.Prefix = []byte(placement.Name(prefix))
	}
	if in.Hosts, err = hostsOf(query["site"]); err == nil {
		in.Sites, err = hostsOf(query["within"])
	}
	return in, err
}

var errListCursor = errors.New("the cursor is not one that a listing gave")

// edgeCursor is how far the listing of one edge has come.
type edgeCursor struct {
	Region, Edge string
	Cursor       []byte
}

func decodeListCursor(text string) (edges []edgeCursor, err error) {
	rest, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || len(rest) < 2 || rest[0] != listCursorVersion {
		return nil, errListCursor
	}
	for rest = rest[1:]; len(rest) > 0; {
		var fields [3][]byte
		for i := range fields {
			var size int
			if fields[i], size = protowire.ConsumeBytes(rest); size < 0 {
				return nil, errListCursor
			}
			rest = rest[size:]
		}
		edges = append(edges, edgeCursor{string(fields[0]), string(fields[1]), fields[2]})
	}
	return edges, nil
}

// encodeListCursor writes the version, and then each field after its length.
func encodeListCursor(edges []edgeCursor) string {
	if len(edges) == 0 {
		return ""
	}
	encoded := []byte{listCursorVersion}
	for _, e := range edges {
		encoded = protowire.AppendBytes(protowire.AppendString(protowire.AppendString(encoded, e.Region), e.Edge), e.Cursor)
	}
	return base64.RawURLEncoding.EncodeToString(encoded)
}

// edgePage is one edge's part of a page.
type edgePage struct {
	objects []Object
	cursor  []byte
	err     error
}

func serveList(w http.ResponseWriter, r *http.Request, node Node) {
	in, err := readListQuery(r.URL.Query())
	var pending []edgeCursor
	if cursor := r.FormValue("cursor"); err == nil && cursor != "" {
		pending, err = decodeListCursor(cursor)
	}
	if err != nil {
		writeError(w, http.StatusBadRequest, err.Error())
		return
	}
	out := Listing{Objects: []Object{}, Missing: []Missing{}}
	edges, unlisted := survey.List(r.Context(), node.Edges())
	if pending == nil {
		out.Missing = convert(unlisted, missingOf)
		for _, e := range edges {
			pending = append(pending, edgeCursor{Region: e.Region, Edge: e.ID})
		}
	}
	// The edges share the limit. If they are more than that, the others wait for a later page.
	pages := make([]edgePage, min(len(pending), int(in.Limit)))
	in.Limit /= uint32(max(len(pages), 1))
	var calls sync.WaitGroup
	for i := range pages {
		calls.Go(func() { pages[i] = listEdge(r.Context(), edges, pending[i], in) })
	}
	calls.Wait()
	var more []edgeCursor
	for i, page := range pages {
		switch at := pending[i]; {
		case status.Code(page.err) == codes.InvalidArgument:
			writeError(w, http.StatusBadRequest, errListCursor.Error())
			return
		case page.err != nil:
			out.Missing = append(out.Missing, Missing{at.Region, at.Edge, page.err.Error()})
		case len(page.cursor) > 0:
			more = append(more, edgeCursor{at.Region, at.Edge, page.cursor})
		}
		out.Objects = append(out.Objects, page.objects...)
	}
	slices.SortStableFunc(out.Objects, func(a, b Object) int { return cmp.Compare(a.URL, b.URL) })
	out.Cursor = encodeListCursor(append(more, pending[len(pages):]...))
	writeJSON(w, http.StatusOK, out)
}

func listEdge(ctx context.Context, edges []survey.Edge, at edgeCursor, query *api.ListRequest) (page edgePage) {
	i := slices.IndexFunc(edges, func(e survey.Edge) bool { return e.Region == at.Region && e.ID == at.Edge })
	if i < 0 {
		return edgePage{err: errors.New("it can no longer be reached")}
	}
	in := proto.CloneOf(query)
	in.Cursor = at.Cursor
	page.err = survey.Receive(ctx, func(ctx context.Context) (grpc.ServerStreamingClient[api.ListResponse], error) {
		return api.NewListServiceClient(edges[i].Conn).List(ctx, in)
	}, func(out *api.ListResponse) error {
		for _, c := range out.Copies {
			o := Object{URL: c.Url, Region: at.Region, Copy: copyOf(c.Copy), InMemory: c.InMemory, OnDisk: c.OnDisk, Spare: c.Copy.GetSpare()}
			o.Edge = at.Edge
			page.objects = append(page.objects, o)
		}
		page.cursor = out.Cursor
		return nil
	})
	return page
}

// WriteText writes the objects for people, under a header unless an earlier page has had one.
func (l Listing) WriteText(w io.Writer, header bool) error {
	t := newTable(w)
	if header {
		t.row("EDGE", "WHERE", "STATUS", "SIZE", "FRESHNESS", "VARIANT", "URL")
	}
	for _, o := range l.Objects {
		t.row(edgeName(o.Region, o.Edge), o.where(), strconv.Itoa(int(o.Status)), size(o.SizeBytes), o.freshness(), o.Variant, o.URL)
	}
	return t.Flush()
}

func edgeName(region, edge string) string { return strings.TrimPrefix(region+"/"+edge, "/") }

func (o Object) where() string {
	switch {
	case o.Spare:
		return "spare"
	case !o.OnDisk:
		return "memory"
	case !o.InMemory:
		return "disk"
	}
	return "both"
}
