package survey

import (
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
)

func TestAHistoryKeepsTheLatest(t *testing.T) {
	var history []int
	for i := range 3 * historyLength {
		history = Remember(history, i)
	}
	if len(history) != historyLength || history[0] != 2*historyLength {
		t.Errorf("%d moments from %d on", len(history), history[0])
	}
}

func TestHistoriesLineUpByTheirEnds(t *testing.T) {
	edge := func(rates ...float64) answer {
		a := answer{DescribeResponse: new(api.DescribeResponse)}
		for _, rate := range rates {
			a.History = append(a.History, &api.ClientTraffic{BytesPerSecond: rate})
		}
		return a
	}
	status := &api.StatusResponse{History: []*api.Moment{{EdgesPerPage: 2}}}
	addHistories(status, []answer{edge(10, 20), edge(1, 2, 3), edge()})
	want := &api.StatusResponse{History: []*api.Moment{
		{Clients: &api.ClientTraffic{BytesPerSecond: 1}},
		{Clients: &api.ClientTraffic{BytesPerSecond: 12}},
		{Clients: &api.ClientTraffic{BytesPerSecond: 23}, EdgesPerPage: 2},
	}}
	if !proto.Equal(status, want) {
		t.Errorf("got %v", status)
	}
}
