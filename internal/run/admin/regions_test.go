package admin

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/covey-cdn/covey/api"
)

// A worldNode is in region us. Region eu is slow and has other settings, and ap is unreachable.
type worldNode struct{ *scriptedNode }

const hostileError = "<b>silent\x1b[2J"

func (n worldNode) Status(ctx context.Context, in *api.StatusRequest) (*api.StatusResponse, error) {
	out, err := n.scriptedNode.Status(ctx, in)
	each := proto.CloneOf(out)
	each.Following = []*api.Following{{Region: "ap", Error: "it went silent", Lag: durationpb.New(time.Minute)}, {Region: "sa", Lag: durationpb.New(time.Hour)}}
	out.Region, out.Regions = "us", []*api.RegionStatus{
		{Name: "us", Status: each},
		{Name: "eu", Status: each, Address: "192.0.2.1:7950", RoundTrip: durationpb.New(80 * time.Millisecond), Differences: []string{"sites"}},
		{Name: "ap", Error: hostileError},
	}
	return out, err
}

func (n worldNode) Explain(ctx context.Context, in *api.ExplainRequest) (*api.ExplainResponse, error) {
	out, err := n.scriptedNode.Explain(ctx, in)
	out.Region, out.Regions = "us", []*api.RegionExplanation{
		{Name: "us", Explanation: &api.ExplainResponse{Reason: "it has not been requested"}},
		{Name: "eu", Explanation: proto.CloneOf(out), Shield: true},
		{Name: "ap", Error: hostileError},
	}
	return out, err
}

func (n worldNode) Purge(ctx context.Context, in *api.PurgeRequest) (*api.PurgeResponse, error) {
	out, err := n.scriptedNode.Purge(ctx, in)
	out.Region, out.Regions = "us", []*api.RegionPurge{
		{Region: "us", State: api.RegionPurgeState_REGION_PURGE_STATE_ACKNOWLEDGED, Acknowledged: []string{"e1"}},
		{Region: "eu", State: api.RegionPurgeState_REGION_PURGE_STATE_UNACKNOWLEDGED, Acknowledged: []string{"e1"}, Unacknowledged: []string{"e2"}},
		{Region: "ap", State: api.RegionPurgeState_REGION_PURGE_STATE_ABSENT},
	}
	return out, err
}

func expectText(t *testing.T, reply interface{ WriteText(io.Writer) error }, wants ...string) {
	t.Helper()
	var text strings.Builder
	if err := reply.WriteText(&text); err != nil || strings.Contains(text.String(), "\x1b") {
		t.Errorf("text = %q, %v", text.String(), err)
	}
	for _, want := range wants {
		if !strings.Contains(strings.Join(strings.Fields(text.String()), " "), want) {
			t.Errorf("%q is not in:\n%s", want, text.String())
		}
	}
}

func TestRepliesListEveryRegion(t *testing.T) {
	_, client := listen(t, "", worldNode{new(scriptedNode)})
	status, err := client.Status(t.Context(), 0)
	if err != nil {
		t.Fatal(err)
	}
	expectText(t, status, "here eu up", "80 ms ap unreachable", "region eu differs in sites", "e1 in eu differs in rules",
		"eu has had none from ap for 1m0s: it went silent", "eu may lack the writes of sa from the last 1h", "ap: <b>silent", "Region us Coordinator")

	explanation, err := client.Explain(t.Context(), "a.test/x")
	if err != nil {
		t.Fatal(err)
	}
	expectText(t, explanation, "us - - - it has not been requested", "eu (shield) e1", "ap unknown")

	result, err := client.Purge(t.Context(), Purge{All: true})
	if refusal, _ := errors.AsType[*Refusal](err); refusal == nil || refusal.Code != http.StatusGatewayTimeout || !strings.HasSuffix(err.Error(), "by region eu") {
		t.Errorf("error = %v", err)
	}
	expectText(t, result, "us acknowledged e1 - -", "eu unacknowledged e1 e2 -", "ap absent")
}

func TestRepliesWithoutRegionsDoNotMentionThem(t *testing.T) {
	s, _ := listen(t, "", new(scriptedNode))
	for route, body := range map[string]string{"GET /api/v1/status": "", "GET /api/v1/explain?url=a.test/x": "", "POST /api/v1/purge": `{"all": true}`} {
		if code, reply := send(t, s, route, "", body); code != http.StatusOK || strings.Contains(reply, "region") || strings.Contains(reply, "following") {
			t.Errorf("%s: %d %s", route, code, reply)
		}
	}
}
