package cluster

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/locate"
)

func TestStatusAndExplainDescribeAPage(t *testing.T) {
	c := newCluster(t, 2)
	page := pageName(1)
	c.view(c.edges[0], page, pageObjects)
	c.view(c.edges[1], page, pageObjects)
	c.awaitReports(2 * pageObjects)
	c.eventually("both views are reported", func() bool { return c.status().Total.Views == 2 })

	s, err := c.edges[0].Status(c.ctx, &api.StatusRequest{TopPages: 5})
	c.check(err)
	home := s.TopPages[0].Home
	if s.Coordinator != "c" || s.Total.Hits != pageObjects || s.TopPages[0].Name != page || s.TopPages[0].Held[home] != pageObjects ||
		len(s.Edges) != 2 || s.Edges[1].State != api.EdgeState_EDGE_STATE_READY {
		t.Errorf("status = %v", s)
	}

	x, err := c.edges[1].Explain(c.ctx, &api.ExplainRequest{Url: "https://" + page + "/3"})
	c.check(err)
	if len(x.Copies) != 1 || x.Copies[0].Edge != home || x.Copies[0].FreshFor.AsDuration() <= 0 || x.Degree != 1 ||
		!strings.Contains(x.Reason, page) || len(x.Partners) != pageObjects-1 || !strings.HasPrefix(x.Partners[0].Name, page) {
		t.Errorf("explanation = %v", x)
	}
	if x, err = c.coordinator.Explain(c.ctx, &api.ExplainRequest{Url: "a.test/never"}); err != nil || !strings.Contains(x.Reason, "not been requested") {
		t.Errorf("explanation = %v, %v", x, err)
	}

	c.awaitGossip()
	c.coordinator.Close()
	if s, err = c.edges[0].Status(c.ctx, nil); err != nil || s.Coordinator != "" || len(s.Edges) != 2 {
		t.Errorf("status without a coordinator = %v, %v", s, err)
	}
}

func TestNameThatIsNotUTF8BreaksNothing(t *testing.T) {
	c := newCluster(t, 1)
	c.view(c.edges[0], "a.test/\xff\xfe", 2)
	c.awaitReports(2)
	if s, err := c.edges[0].Status(c.ctx, &api.StatusRequest{TopPages: 1}); err != nil || s.TopPages[0].Name != "a.test/\uFFFD" {
		t.Errorf("status = %v, %v", s, err)
	}
}

func (c *testCluster) askPlan(e *testEdge, method, body string) (code int, reply string) {
	c.t.Helper()
	server := httptest.NewServer(http.HandlerFunc(e.Locator.ServePlan))
	defer server.Close()
	r, err := http.NewRequestWithContext(c.ctx, method, server.URL+locate.PlanPath, strings.NewReader(body))
	c.check(err)
	resp, err := server.Client().Do(r)
	c.check(err)
	defer resp.Body.Close()
	read, err := io.ReadAll(resp.Body)
	c.check(err)
	return resp.StatusCode, strings.TrimSpace(string(read))
}

func TestRequestSentWhereThePlanSaidIsServedThere(t *testing.T) {
	c := newCluster(t, 3, roundRobin)
	c.awaitGossip()
	for _, page := range []string{"a.test/with", "a.test/without"} {
		in := locate.PlanRequest{Page: "https://" + page}
		for i := range 12 {
			in.Objects = append(in.Objects, fmt.Sprintf("https://%s/%d", page, i))
		}
		body, _ := json.Marshal(in)
		_, reply := c.askPlan(c.edges[0], http.MethodPost, string(body))
		var out struct{ Edges []string }
		if err := json.Unmarshal([]byte(reply), &out); err != nil || len(out.Edges) != 12 {
			t.Fatalf("plan = %s", reply)
		}
		for i, id := range out.Edges {
			if planned := c.edges[id[1]-'1']; c.place(planned, fmt.Sprintf("%s/%d", page, i), page) != planned {
				t.Errorf("%s: %s passes object %d on", page, id, i)
			}
		}
		c.coordinator.Close()
	}
}

func TestBadPlanRequestsAreRefused(t *testing.T) {
	c := newCluster(t, 1)
	for _, tc := range []struct {
		method, body string
		code         int
		reply        string
	}{
		{http.MethodGet, "", 200, `{"edge":"e1"}`},
		{http.MethodPost, `{"page":"a.test/"}`, 200, `{"edges":[]}`},
		{http.MethodPost, `{"objects":["a.test/"]}`, 400, "must be"},
		{http.MethodPost, `[`, 400, "must be"},
		{http.MethodPost, `{"page":"a.test/","objects":[""` + strings.Repeat(`,""`, locate.MaxPlanObjects) + `]}`, 413, "limited"},
		{http.MethodPut, "", 405, "POST"},
	} {
		if code, reply := c.askPlan(c.edges[0], tc.method, tc.body); code != tc.code || !strings.Contains(reply, tc.reply) {
			t.Errorf("%s %.30s = %d %s", tc.method, tc.body, code, reply)
		}
	}
}
