package admin

import (
	"errors"
	"net/http"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/survey"
)

func (*scriptedNode) Edges() survey.Edges {
	return survey.Edges{Members: func() gossip.Members { return nil }}
}

func TestTopRefusesABadQuery(t *testing.T) {
	_, client := listen(t, "", new(scriptedNode))
	for want, q := range map[string]TopQuery{
		`not "cookie"`:        {By: []string{"cookie"}},
		"at most once":        {By: []string{"path", "path"}},
		"origin-time, errors": {Sort: "size"},
		"from 1 to 100":       {Rows: 101},
		"site must be a host": {Sites: []string{"https://a.test/"}},
	} {
		_, err := client.Top(t.Context(), q)
		if refusal, is := errors.AsType[*Refusal](err); !is || refusal.Code != http.StatusBadRequest || !strings.Contains(refusal.Message, want) {
			t.Errorf("%+v: got %v, want %q", q, err, want)
		}
	}
}

func TestTopAsText(t *testing.T) {
	search := TopCounts{Requests: 380, Bytes: 380 << 10, OriginRequests: 380, OriginSeconds: 76, Errors: 5}
	var text strings.Builder
	err := Top{
		WindowSeconds: 10, Edges: 2, Missing: []Missing{{Region: "eu", Edge: "e3", Error: survey.ErrOlder.Error()}, {Region: "ap", Error: "\x1b[2J"}},
		Total:  TopTotal{TopCounts: TopCounts{Requests: 600, Bytes: 1000, OriginRequests: 380, OriginSeconds: 100}, OriginBytes: 100},
		Tables: []TopTable{{By: "path", Rows: []TopRow{{Key: "a.test/\x1b]0;x\a", TopCounts: search, Estimate: true, Reason: "no-store"}}}},
	}.WriteText(&text)
	if err != nil || strings.ContainsAny(text.String(), "\x1b\a") {
		t.Fatalf("%v: %q", err, &text)
	}
	got := strings.Join(strings.Fields(text.String()), " ")
	for _, want := range []string{
		"spared 36.7% of requests and 90.0% of bytes", "e3 in eu: it runs an earlier release", "region ap:",
		"~38 76.0% 200 ms ~38 0.0% 38 KiB 0.5 no-store", "~ marks a row of estimates",
	} {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in:\n%s", want, &text)
		}
	}
}
