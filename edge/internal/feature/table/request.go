package table

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
)

// root is the path of the API that a table is in.
func root(path string) string { return path[:strings.LastIndexByte(path, '/')+1] }

// tableAt takes one spelling of a table's name, or each other would have it loaded again.
func tableAt(path string) (string, bool) {
	spelt := path[len(root(path)):]
	table, err := url.PathUnescape(spelt)
	return table, err == nil && table != "" && url.PathEscape(table) == spelt && !strings.HasSuffix(root(path), "/rpc/")
}

// variantPrefix begins no variant of an ordinary response.
const variantPrefix = "table+"

// IsCopy reports whether a stored entry is a table, and so no response.
func IsCopy(e *store.Entry) bool { return strings.HasPrefix(e.Variant, variantPrefix) }

var credentialFields = [...]string{"Authorization", "Apikey", "X-Api-Key"}

// view is one table as one role sees it.
type view struct {
	store.Key
	request           *request.Request
	rule              *config.Rule
	host, path, table string
	// identity has the fields that select the role and the schema.
	identity http.Header
}

func viewOf(r *request.Request, profileField string) (view, error) {
	v := view{request: r, rule: r.Rule, host: r.Host, identity: make(http.Header)}
	v.path, _, _ = strings.Cut(r.Target, "?")
	v.Name = r.Host + v.path
	var named bool
	if v.table, named = tableAt(v.path); !named {
		return v, errNoTable
	}
	// Policies can read cookies, so any that would reach the origin is a credential.
	if len(r.Header()["Cookie"]) > 0 && (!r.Rule.StripCookies || len(r.Rule.KeyCookies) > 0) {
		return v, errCredentials
	}
	who := r.Partition
	for _, name := range credentialFields {
		lines := r.Header()[name]
		if who += "\n" + strings.Join(lines, ""); len(lines) == 0 {
			continue
		}
		if len(lines) > 1 || !slices.Contains(r.Rule.PublicCredentials, strings.TrimPrefix(lines[0], "Bearer ")) {
			return v, errCredentials
		}
		v.identity[name] = lines
	}
	if profile := r.Header()[profileField]; len(profile) > 0 {
		v.identity["Accept-Profile"], who = profile[:1], who+"\n"+profile[0]
	}
	digest := httpcache.Digest([]byte(who))
	v.Variant = variantPrefix + string(digest[:])
	return v, nil
}

const (
	jsonType     = "application/json"
	singularType = "application/vnd.pgrst.object+json"
)

// wantsSingular reads Accept, and fails if the answer might be anything but JSON.
func wantsSingular(h http.Header) (bool, error) {
	accept := httpcache.Value(httpcache.Header(h), "Accept")
	first, _, _ := strings.Cut(accept, ",")
	if accept == "" || accept == "*/*" || first == jsonType || accept == singularType {
		return accept == singularType, nil
	}
	return false, refusef("it accepts %.60q, which may not be plain JSON", accept)
}

func preferences(h http.Header) []string {
	return slices.Collect(httpcache.Members(httpcache.Value(httpcache.Header(h), "Prefer")))
}

// Read is a request that a copy may be able to answer.
type Read struct {
	view
	*query
	head, singular bool
}

// ParseRead takes a GET or HEAD, and fails with the reason if it is for the origin, whatever the table holds.
func ParseRead(r *request.Request) (_ *Read, err error) {
	read := &Read{head: r.Method == http.MethodHead}
	if read.view, err = viewOf(r, "Accept-Profile"); err != nil {
		return nil, err
	}
	if read.singular, err = wantsSingular(r.Header()); err != nil {
		return nil, err
	}
	_, rawQuery, _ := strings.Cut(r.Target, "?")
	if read.query, err = parseQuery(rawQuery); err != nil {
		return nil, err
	}
	for _, preference := range preferences(r.Header()) {
		if read.counted = preference == "count=exact"; !read.counted {
			return nil, refusef("it has Prefer: %.40s", preference)
		}
	}
	switch ranges := r.Header()["Range"]; {
	case httpcache.IsConditional(r.Fields):
		return nil, refusal("it is conditional")
	case read.limit == 0 && read.offset > 0:
		return nil, refusal("it has an offset and a limit of 0")
	case len(ranges) > 1 || len(ranges) == 1 && read.head: // Versions of PostgREST differ on a HEAD's.
		return nil, refusal("it has a Range that may not count")
	case len(ranges) == 1:
		err = read.restrict(ranges[0])
	}
	if err != nil {
		return nil, err
	}
	return read, nil
}
