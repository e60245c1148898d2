package admin

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/covey-cdn/covey/internal/redact"
)

// The kinds of TailEvent.
const (
	TailRequest   = "request"
	TailFollowing = "following" // from now on, an edge's requests are shown
	TailMissing   = "missing"   // an edge's or a region's are not, until it is followed again
	TailRefused   = "refused"   // an edge does not understand the query
	TailSampled   = "sampled"   // the edges have left requests out, to keep to the rate
	TailDropped   = "dropped"   // requests were left out because the reader was behind
)

// TailEvent is one line of the reply of GET /api/v1/tail.
type TailEvent struct {
	Event  string `json:"event"`
	Region string `json:"region,omitempty"`
	Edge   string `json:"edge,omitempty"`
	*Request
	Error   string `json:"error,omitempty"`
	Skipped uint64 `json:"skipped,omitempty"`
}

// Request has the fields of the access log.
type Request struct {
	Time          time.Time `json:"time"`
	Client        string    `json:"client,omitempty"`
	Method        string    `json:"method,omitempty"`
	Scheme        string    `json:"scheme,omitempty"`
	Host          string    `json:"host,omitempty"`
	Path          string    `json:"path,omitempty"`
	Protocol      string    `json:"protocol,omitempty"`
	Status        int       `json:"status"`
	Bytes         int64     `json:"bytes"`
	MS            float64   `json:"ms"`
	Outcome       string    `json:"outcome"`
	Holder        string    `json:"holder,omitempty"`
	HolderOutcome string    `json:"holder_outcome,omitempty"`
	Shield        string    `json:"shield,omitempty"`
	ShieldOutcome string    `json:"shield_outcome,omitempty"`
	Origin        string    `json:"origin,omitempty"`
	OriginMS      float64   `json:"origin_ms,omitempty"`
	Reason        string    `json:"reason,omitempty"`
	RequestID     string    `json:"request_id,omitempty"`
	TraceID       string    `json:"trace_id,omitempty"`
	Route         string    `json:"route,omitempty"`
	ContentType   string    `json:"content_type,omitempty"`
	Range         string    `json:"range,omitempty"`
	Dest          string    `json:"dest,omitempty"`
	Referer       string    `json:"referer,omitempty"`
	UserAgent     string    `json:"user_agent,omitempty"`
}

// Tail gives each event to take, until that fails, ctx ends or the node goes away.
func (c *Client) Tail(ctx context.Context, q TailQuery, take func(TailEvent) error) error {
	body, err := c.stream(ctx, http.MethodGet, "tail?"+q.values().Encode(), nil)
	if err != nil {
		return err
	}
	defer body.Close()
	lines := bufio.NewScanner(body)
	lines.Buffer(nil, 1<<20)
	for lines.Scan() && lines.Err() == nil {
		var event TailEvent
		if err := json.Unmarshal(lines.Bytes(), &event); err != nil {
			return fmt.Errorf("reading the answer of %s: %w", c.base, err)
		}
		if event.Event == TailRefused {
			return &Refusal{http.StatusBadRequest, event.String()}
		}
		if err := take(event); err != nil {
			return err
		}
	}
	return cmp.Or(ctx.Err(), fmt.Errorf("the admin port at %s has gone: %w", c.base, cmp.Or(lines.Err(), io.ErrUnexpectedEOF)))
}

// String returns one line for people.
func (e TailEvent) String() string { return redact.Printable(e.text()) }

func (e TailEvent) text() string {
	switch {
	case e.Request != nil:
		return e.Request.text(edgeName(e.Region, e.Edge))
	case e.Event == TailFollowing:
		return "following " + edgeName(e.Region, e.Edge)
	case e.Event == TailSampled:
		return "sampled: the edges left out " + counted(e.Skipped, "request") + " to keep to --rate"
	case e.Event == TailDropped:
		return "dropped " + counted(e.Skipped, "request") + " while the reader was behind"
	}
	return "not following " + Missing{e.Region, e.Edge, e.Error}.String()
}

func (r *Request) text(edge string) string {
	// A space in a client's text must not let it pass for further columns.
	word := func(text string) string { return cmp.Or(strings.ReplaceAll(text, " ", "%20"), "-") }
	line := fmt.Sprintf("%s %s %-15s %3d %7s %8s %-6s %s %s", r.Time.UTC().Format("15:04:05.000"), edge, word(r.Client),
		r.Status, milliseconds(r.MS), size(r.Bytes), r.Outcome, word(r.Method), word(r.Host+r.Path))
	for _, field := range [][3]string{
		{"holder", r.Holder, r.HolderOutcome}, {"shield", r.Shield, r.ShieldOutcome}, {"origin", r.Origin, milliseconds(r.OriginMS)},
		{"reason", r.Reason}, {"id", r.RequestID}, {"trace", r.TraceID},
	} {
		if field[1] != "" {
			line += " " + field[0] + "=" + strings.TrimSuffix(field[1]+","+field[2], ",")
		}
	}
	return line
}

func milliseconds(ms float64) string { return fmt.Sprintf("%.1fms", ms) }
