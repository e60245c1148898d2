package survey

import (
	"time"

	"github.com/covey-cdn/covey/api"
)

const (
	// HistoryStep is the time from one moment of a history to the next.
	HistoryStep   = 3 * time.Second
	historyLength = int(10 * time.Minute / HistoryStep)
)

// Remember adds a moment to a history, and forgets the oldest of a full one. Whoever
// holds the history as it was may go on reading it.
func Remember[Moment any](history []Moment, latest Moment) []Moment {
	return append(history[max(len(history)+1-historyLength, 0):], latest)
}

// addHistories lines the edges' histories and the coordinator's up by their ends, so that clocks need not agree.
func addHistories(status *api.StatusResponse, edges []answer) {
	length := len(status.History)
	for _, e := range edges {
		length = max(length, len(e.History))
	}
	moments := make([]*api.Moment, length)
	for i := range moments {
		moments[i] = new(api.Moment)
	}
	for i, m := range status.History {
		moment := moments[length-len(status.History)+i]
		moment.Recent, moment.EdgesPerPage = m.Recent, m.EdgesPerPage
	}
	for _, e := range edges {
		for i, clients := range e.History {
			moment := moments[length-len(e.History)+i]
			moment.Clients = plus(moment.Clients, clients)
		}
	}
	status.History = moments
}
