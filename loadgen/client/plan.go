package client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/covey-cdn/covey/loadgen/pageset"
)

const (
	planPath     = "/.well-known/covey/plan"
	maxPlanBytes = 8 << 20
)

type planRequest struct {
	Page    string   `json:"page"`
	Objects []string `json:"objects"`
}

type planReply struct {
	// Edge is the ID of the edge that was asked.
	Edge string `json:"edge"`
	// Edges has the ID of each object's holder.
	Edges []string `json:"edges"`
}

// plan fills in each object's holder, where the entry edge names one that is
// among the targets and up.
func (r *run) plan(ctx context.Context, page *pageset.Page, entry *endpoint, route []*endpoint) {
	question := planRequest{Page: entry.scheme + "://" + page.Name, Objects: make([]string, len(page.Objects))}
	for i, object := range page.Objects {
		question.Objects[i] = entry.scheme + "://" + r.set.Objects[object].Name
	}
	encoded, _ := json.Marshal(question) // Strings always encode.
	reply, err := entry.askPlan(ctx, http.MethodPost, bytes.NewReader(encoded))
	if err != nil || len(reply.Edges) != len(route) {
		return
	}
	edges := r.fleet.byID()
	for i, id := range reply.Edges {
		route[i] = edges[id]
	}
}

// identify learns which edge is at the endpoint.
func (e *endpoint) identify(ctx context.Context) error {
	reply, err := e.askPlan(ctx, http.MethodGet, nil)
	if err != nil {
		return err
	}
	if reply.Edge == "" {
		return errNoPlans
	}
	e.setID(reply.Edge)
	return nil
}

var errNoPlans = errors.New("it gives no plans, which direct mode needs: start the edge with --plans")

func (e *endpoint) askPlan(ctx context.Context, method string, question io.Reader) (reply planReply, err error) {
	request, err := e.newRequest(ctx, method, e.target.authority()+planPath, question)
	if err != nil {
		return reply, err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := e.transport.RoundTrip(request)
	if err != nil {
		return reply, err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(response.Body, maxPlanBytes))
	if err == nil && (response.StatusCode != http.StatusOK || json.Unmarshal(answer, &reply) != nil) {
		err = fmt.Errorf("status %d: %w", response.StatusCode, errNoPlans)
	}
	return reply, err
}
