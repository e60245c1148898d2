package h2

import (
	"container/heap"
	"strings"
	"time"

	"github.com/dunglas/httpsfv"
)

// priority is a client's wish for a response (RFC 9218).
type priority struct {
	urgency     int8 // 0 goes first, 7 last
	incremental bool
}

const defaultUrgency = 3

// unsignalled responses share the connection, so that a large one does not
// hold up small ones for a client that knows nothing of priorities.
var unsignalled = priority{defaultUrgency, true}

// parsePriority ignores what it does not understand, as the RFC asks.
func parsePriority(value string) priority {
	p := priority{urgency: defaultUrgency}
	// Browsers' spellings are read without allocating.
	if u, incremental := strings.CutSuffix(value, ", i"); len(u) == 3 && u[:2] == "u=" && '0' <= u[2] && u[2] <= '7' {
		return priority{int8(u[2] - '0'), incremental}
	}
	const longest = 256
	if len(value) > longest {
		return p
	}
	dict, err := httpsfv.UnmarshalDictionary([]string{value})
	if err != nil {
		return p
	}
	member, _ := dict.Get("u")
	if item, ok := member.(httpsfv.Item); ok {
		if u, ok := item.Value.(int64); ok && 0 <= u && u <= 7 {
			p.urgency = int8(u)
		}
	}
	member, _ = dict.Get("i")
	if item, ok := member.(httpsfv.Item); ok {
		p.incremental, _ = item.Value.(bool)
	}
	return p
}

// longTurn is how much a response that is not incremental sends before others
// of its urgency get a turn. Most go whole and in order; none starves the rest.
const longTurn = 256 << 10

// place is a stream's standing in the schedule.
type place struct {
	priority
	queued   bool
	index    int // in ready
	turn     uint64
	sentTurn int // bytes
}

// schedule orders the streams that have bytes to send and window to send them.
type schedule struct {
	ready    readyHeap
	lastTurn uint64
	movedAt  time.Duration // when any stream last sent
	// early holds PRIORITY_UPDATE frames that came before their request.
	early map[uint32]priority
}

const maxEarly = 100

func (s *schedule) remember(id uint32, p priority) {
	// Hits that skip the schedule leave theirs behind, so it is emptied when full.
	if s.early == nil || len(s.early) == maxEarly {
		s.early = make(map[uint32]priority)
	}
	s.early[id] = p
}

func (s *schedule) initial(id uint32, r *request) priority {
	if p, ok := s.early[id]; ok {
		delete(s.early, id)
		return p
	}
	if value, ok := r.Field("Priority"); ok {
		return parsePriority(value)
	}
	return unsignalled
}

// update follows a change of st's pending bytes or window.
func (s *schedule) update(st *stream) {
	switch canSend := len(st.pending) > 0 && st.sendWindow > 0; {
	case canSend && !st.place.queued:
		heap.Push(&s.ready, st)
	case !canSend && st.place.queued:
		heap.Remove(&s.ready, st.place.index)
	}
}

// sent follows a DATA frame of n bytes from st.
func (s *schedule) sent(st *stream, n int) {
	s.movedAt = st.movedAt
	if st.place.sentTurn += n; st.place.incremental || st.place.sentTurn >= longTurn {
		s.nextTurn(st)
		heap.Fix(&s.ready, st.place.index)
	}
	s.update(st)
}

func (s *schedule) nextTurn(st *stream) {
	s.lastTurn++
	st.place.turn, st.place.sentTurn = s.lastTurn, 0
}

func (s *schedule) reprioritize(st *stream, p priority) {
	if st.place.priority = p; st.place.queued {
		heap.Fix(&s.ready, st.place.index)
	}
}

// readyHeap implements heap.Interface: by urgency, then by turn.
type readyHeap []*stream

func (h readyHeap) Len() int { return len(h) }

func (h readyHeap) Less(i, j int) bool {
	a, b := &h[i].place, &h[j].place
	return a.urgency < b.urgency || a.urgency == b.urgency && a.turn < b.turn
}

func (h readyHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].place.index, h[j].place.index = i, j
}

func (h *readyHeap) Push(x any) {
	st := x.(*stream)
	st.place.queued, st.place.index = true, len(*h)
	*h = append(*h, st)
}

func (h *readyHeap) Pop() any {
	last := len(*h) - 1
	st := (*h)[last]
	(*h)[last], st.place.queued = nil, false
	*h = (*h)[:last]
	return st
}
