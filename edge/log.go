package edge

import (
	"cmp"
	"net/http"
	"time"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/serve/accesslog"
	"github.com/covey-cdn/covey/internal/redact"
	"github.com/covey-cdn/covey/internal/routes"
)

// logLine describes a client's finished request, for the access log and for tail. It allocates nothing.
func logLine(q *request.Request, r *request.Result, took time.Duration) accesslog.Line {
	line := accesslog.Line{
		Began: time.Now().Add(-took), Took: took,
		Client: q.Client, Method: q.Method, Scheme: q.Scheme, Host: q.Host, Path: routes.Unsigned(q.Target), Protocol: q.Protocol,
		Status: r.Status, Bytes: r.Sent, Outcome: r.Outcome.String(), Route: q.Verdict.Route, Type: r.ContentType,
		Origin: r.Upstream.Origin, OriginTime: r.Upstream.OriginTime, Reason: r.Reason(),
		RequestID: cmp.Or(r.Upstream.RequestID, q.ClientsID()), TraceID: q.TraceID(),
		Dest:    httpcache.Value(q.Fields, "Sec-Fetch-Dest"),
		Referer: routes.Unsigned(httpcache.Value(q.Fields, "Referer")),
		Agent:   httpcache.Value(q.Fields, "User-Agent"),
	}
	if r.Status == http.StatusPartialContent {
		line.Range = httpcache.Value(q.Fields, "Range")
	}
	if holder := r.HolderPart(); holder.Name != "" {
		line.Holder, line.HolderOutcome = holder.Name, holder.Outcome.String()
	}
	if shield := r.Upstream.Shield; shield.Name != "" {
		line.Shield, line.ShieldOutcome = shield.Name, shield.Outcome.String()
	}
	return line
}

// appendTailLine is the log's line for a wider audience than the log's file has.
func appendTailLine(dst []byte, q *request.Request, r *request.Result, took time.Duration) []byte {
	const longest = 2 << 10
	line := logLine(q, r, took)
	line.Host, line.Path, line.Referer = redact.URL(line.Host), redact.URL(line.Path), redact.URL(line.Referer)
	for _, text := range []*string{&line.Client, &line.Method, &line.Host, &line.Path, &line.Type, &line.Range, &line.Dest, &line.Referer, &line.Agent} {
		*text = redact.Printable((*text)[:min(len(*text), longest)])
	}
	return line.AppendTo(dst)
}
