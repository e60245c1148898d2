package request

import (
	"net/http"
	"strings"
	"time"

	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/internal/routes"
)

// judgeRoutes sets the verdict on a client's request, and takes a signature off its target. The edge that a client
// reaches decides for the cluster, and a request of an edge's own gives nobody anything.
func (q *Request) judgeRoutes() {
	if q.Routes = q.Settings.Routes[q.Site]; !q.FromPeer && !q.Background && !q.Routes.Idle() {
		r := routes.Request{Method: q.Method, Scheme: q.Scheme, Host: q.Host, Target: q.Target, Client: q.Client}
		if q.Verdict = q.Routes.Judge(&r); q.Rival.IsValid() {
			r.Client = q.Rival.String()
			if verdict := q.Routes.Judge(&r); verdict.Action == routes.Denied {
				q.Verdict = verdict
			}
		}
		q.Target = q.Verdict.Target
	}
}

// Admit reports whether the client may have what it has asked for, and counts that against its rate limits, once.
func (q *Request) Admit() bool {
	routes.Spend(time.Duration(q.Now), &q.Verdict)
	return q.Verdict.Action == routes.Pass
}

// Fetchable reports whether the routes lead to an origin for the target, and nowhere but where they mean to.
func (q *Request) Fetchable() bool {
	to := q.Routes.Destination(q.Target)
	if to == nil {
		return false
	}
	_, safe := to.OriginTarget(q.Target)
	return safe
}

// Direct changes an origin request's target as the routes say, and returns the origins to ask, or nil if the
// request is not Fetchable. The move, if there is one, is to be undone in the response.
func (q *Request) Direct(req *http.Request) (*origin.Pool, *origin.Move) {
	to := q.Routes.Destination(q.Target)
	if to == nil {
		return nil, nil
	}
	target := req.URL.RequestURI()
	if rewritten, safe := to.OriginTarget(target); !safe {
		return nil, nil
	} else if rewritten != target {
		req.URL = verbatimURL(rewritten)
	}
	if public, private, moved := to.Moved(); moved {
		return q.Settings.Origins[to.Site], &origin.Move{Public: public, Private: private, Host: q.Host}
	}
	return q.Settings.Origins[to.Site], nil
}

// MayHearOf reports whether the client may be pointed to a URL that was learned from someone else's page. One
// with a signature is that other's credential.
func (q *Request) MayHearOf(url string) bool {
	scheme, rest, _ := strings.Cut(url, "//")
	if scheme = strings.TrimSuffix(scheme, ":"); scheme == "" {
		scheme = q.Scheme
	}
	host, path, _ := strings.Cut(rest, "/")
	table := q.Settings.Routes[q.Settings.Sites.Site(host)]
	if table == nil || table.Idle() {
		return true
	}
	r := routes.Request{Method: http.MethodGet, Scheme: scheme, Host: host, Target: "/" + path, Client: q.Client}
	verdict := table.Judge(&r)
	return verdict.Action == routes.Pass && verdict.Target == r.Target
}
