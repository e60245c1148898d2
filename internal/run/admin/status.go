package admin

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/survey"
)

// Status is the reply of GET /api/v1/status.
type Status struct {
	// Coordinator is empty if the node reached none. Edges then holds only
	// what gossip knows.
	Coordinator   string   `json:"coordinator"`
	Standbys      []string `json:"standby_coordinators"`
	Placement     string   `json:"placement"`
	Edges         []Edge   `json:"edges"`
	WantedEdges   uint32   `json:"wanted_edges"`
	Total         Traffic  `json:"total"`
	Recent        Rates    `json:"recent"`
	EdgesPerPage  float64  `json:"edges_per_page"`
	PurgeSequence uint64   `json:"purge_sequence"`
	Pages         uint64   `json:"pages"`
	Objects       uint64   `json:"objects"`
	TopPages      []Page   `json:"top_pages"`

	// These come from the nodes themselves. Clients is nil if no edge answered.
	Clients     *Clients     `json:"clients,omitempty"`
	Origins     []Origin     `json:"origins"`
	Differences []Difference `json:"differences"`

	// History is there if it was asked for, oldest first.
	History []Moment `json:"history,omitempty"`

	// With regions, Region names the one that all else here describes.
	Region    string      `json:"region,omitempty"`
	Following []Following `json:"following,omitempty"`
	Regions   []Region    `json:"regions,omitempty"`
}

// Moment is the rates of an earlier Status, as far as today's nodes remember them.
type Moment struct {
	AgoSeconds   float64  `json:"ago_seconds"`
	Recent       *Rates   `json:"recent,omitempty"`
	EdgesPerPage float64  `json:"edges_per_page"`
	Clients      *Clients `json:"clients,omitempty"`
}

// Clients counts every request of a client at the edge that it reached, and the
// responses with a status of 500 or more.
type Clients struct {
	Requests          uint64  `json:"requests"`
	Errors            uint64  `json:"errors"`
	RequestsPerSecond float64 `json:"requests_per_second"`
	ErrorsPerSecond   float64 `json:"errors_per_second"`
	// HopBytesPerSecond is the part of the bodies' bytes that came from another edge.
	BytesPerSecond    float64 `json:"bytes_per_second"`
	HopBytesPerSecond float64 `json:"hop_bytes_per_second"`
}

// Origin lists the edges by what they think of one origin's health.
type Origin struct {
	URL    string   `json:"url"`
	UpOn   []string `json:"up_on"`
	DownOn []string `json:"down_on"`
}

// Difference names the settings in which a node is unlike most of its role.
type Difference struct {
	Node     string   `json:"node"`
	Settings []string `json:"settings"`
}

// Edge is one edge in a Status.
type Edge struct {
	ID            string  `json:"id"`
	State         string  `json:"state"`
	Gossip        string  `json:"gossip"`
	CapacityBytes int64   `json:"capacity_bytes"`
	UsedBytes     int64   `json:"used_bytes"`
	Entries       int64   `json:"entries"`
	Total         Traffic `json:"total"`
	Recent        Rates   `json:"recent"`
	PurgeSequence uint64  `json:"purge_sequence"`
	UptimeSeconds float64 `json:"uptime_seconds"`
	// Disk is nil if the edge has none. The capacity, use and entries above are of its memory.
	Disk *Disk `json:"disk,omitempty"`
	// Clients is nil if the edge did not answer.
	Clients *Clients `json:"clients,omitempty"`
	// These stand in for the bytes in a demo, whose caches can count objects.
	CapacityObjects int64 `json:"capacity_objects,omitempty"`
	UsedObjects     int64 `json:"used_objects,omitempty"`
}

// Disk adds up an edge's disks.
type Disk struct {
	CapacityBytes int64 `json:"capacity_bytes"`
	UsedBytes     int64 `json:"used_bytes"`
	Entries       int64 `json:"entries"`
	// Degraded says that some of what is configured is not being written.
	Degraded bool `json:"degraded"`
}

// Traffic counts each cacheable request once, where it was served or filled.
type Traffic struct {
	Requests       uint64 `json:"requests"`
	Hits           uint64 `json:"hits"`
	Views          uint64 `json:"views"`
	OriginRequests uint64 `json:"origin_requests"`
	MovedObjects   uint64 `json:"moved_objects"`
	MovedBytes     uint64 `json:"moved_bytes"`
}

// Rates is the traffic of the last few seconds.
type Rates struct {
	RequestsPerSecond       float64 `json:"requests_per_second"`
	HitRatio                float64 `json:"hit_ratio"`
	OriginRequestsPerSecond float64 `json:"origin_requests_per_second"`
}

// Page says where a page's objects are.
type Page struct {
	// ID is hexadecimal, because JavaScript's numbers cannot hold 64 bits.
	ID      string            `json:"id"`
	Name    string            `json:"name"`
	Home    string            `json:"home"`
	Views   float64           `json:"views"`
	Objects uint32            `json:"objects"`
	Held    map[string]uint32 `json:"held"`
}

const maxTopPages = 1000

func (s *Server) serveStatus(w http.ResponseWriter, r *http.Request, node Node) {
	pages, err := 0, error(nil)
	if text := r.FormValue("top_pages"); text != "" {
		pages, err = strconv.Atoi(text)
	}
	if err != nil || pages < 0 || pages > maxTopPages {
		writeError(w, http.StatusBadRequest, fmt.Sprintf("top_pages must be a number from 0 to %d", maxTopPages))
		return
	}
	history, err := strconv.ParseBool(cmp.Or(r.FormValue("history"), "false"))
	if err != nil {
		writeError(w, http.StatusBadRequest, "history must be true or false")
		return
	}
	reply, err := node.Status(r.Context(), &api.StatusRequest{TopPages: uint32(pages), History: history})
	if err != nil {
		writeNodeError(w, err)
		return
	}
	writeJSON(w, http.StatusOK, s.statusOf(reply))
}

func (s *Server) statusOf(reply *api.StatusResponse) Status {
	return Status{
		Coordinator:   reply.GetCoordinator(),
		Standbys:      list(reply.GetStandbyCoordinators()),
		Placement:     reply.GetPlacement(),
		Edges:         convert(reply.GetEdges(), s.edgeOf),
		WantedEdges:   reply.GetWantedEdges(),
		Total:         trafficOf(reply.GetTotal()),
		Recent:        ratesOf(reply.GetRecent()),
		EdgesPerPage:  reply.GetEdgesPerPage(),
		PurgeSequence: reply.GetPurgeSequence(),
		Pages:         reply.GetPages(),
		Objects:       reply.GetObjects(),
		TopPages:      convert(reply.GetTopPages(), pageOf),
		Clients:       clientsOf(reply.GetClients()),
		History:       historyOf(reply.GetHistory()),
		Origins: convert(reply.GetOrigins(), func(o *api.OriginStatus) Origin {
			return Origin{URL: o.GetUrl(), UpOn: list(o.GetUpOn()), DownOn: list(o.GetDownOn())}
		}),
		Differences: convert(reply.GetDifferences(), func(d *api.Difference) Difference {
			return Difference{Node: d.GetNode(), Settings: d.GetSettings()}
		}),
		Region:    reply.GetRegion(),
		Following: convert(reply.GetFollowing(), followingOf),
		Regions:   convert(reply.GetRegions(), s.regionOf),
	}
}

func (s *Server) edgeOf(e *api.EdgeStatus) Edge {
	edge := Edge{
		ID:            e.GetId(),
		State:         strings.ToLower(strings.TrimPrefix(e.GetState().String(), "EDGE_STATE_")),
		Gossip:        e.GetGossipAddress(),
		Entries:       e.GetEntries(),
		Total:         trafficOf(e.GetTotal()),
		Recent:        ratesOf(e.GetRecent()),
		PurgeSequence: e.GetPurgeSequence(),
		UptimeSeconds: e.GetUptime().AsDuration().Seconds(),
		Clients:       clientsOf(e.GetClients()),
	}
	if d := e.GetDisk(); d != nil {
		edge.Disk = &Disk{CapacityBytes: d.Capacity, UsedBytes: d.Used, Entries: d.Entries, Degraded: d.Degraded}
	}
	if s.countsObjects {
		edge.CapacityObjects, edge.UsedObjects = e.GetCapacity(), e.GetUsed()
	} else {
		edge.CapacityBytes, edge.UsedBytes = e.GetCapacity(), e.GetUsed()
	}
	return edge
}

func clientsOf(c *api.ClientTraffic) *Clients {
	if c == nil {
		return nil
	}
	return &Clients{
		Requests: c.Requests, Errors: c.Errors, RequestsPerSecond: c.RequestsPerSecond, ErrorsPerSecond: c.ErrorsPerSecond,
		BytesPerSecond: c.BytesPerSecond, HopBytesPerSecond: c.HopBytesPerSecond,
	}
}

func historyOf(moments []*api.Moment) (history []Moment) {
	for i, m := range moments {
		moment := Moment{AgoSeconds: float64(len(moments)-i) * survey.HistoryStep.Seconds(), EdgesPerPage: m.EdgesPerPage, Clients: clientsOf(m.Clients)}
		if m.Recent != nil {
			moment.Recent = new(ratesOf(m.Recent))
		}
		history = append(history, moment)
	}
	return history
}

func trafficOf(t *api.Traffic) Traffic {
	return Traffic{
		Requests:       t.GetRequests(),
		Hits:           t.GetHits(),
		Views:          t.GetViews(),
		OriginRequests: t.GetOriginRequests(),
		MovedObjects:   t.GetMovedObjects(),
		MovedBytes:     t.GetMovedBytes(),
	}
}

func ratesOf(r *api.Rates) Rates {
	return Rates{
		RequestsPerSecond:       r.GetRequestsPerSecond(),
		HitRatio:                r.GetHitRatio(),
		OriginRequestsPerSecond: r.GetOriginRequestsPerSecond(),
	}
}

func pageOf(p *api.PageStatus) Page {
	held := p.GetHeld()
	if held == nil {
		held = map[string]uint32{}
	}
	return Page{ID: hexID(p.GetId()), Name: p.GetName(), Home: p.GetHome(), Views: p.GetViews(), Objects: p.GetObjects(), Held: held}
}

func hexID(id uint64) string { return fmt.Sprintf("%016x", id) }
