package admin

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/covey-cdn/covey/api"
)

// unusualLag outlasts the time that gossip takes to find an edge dead.
const unusualLag = 30 * time.Second

// Region is one region in a Status.
type Region struct {
	Name string `json:"name"`
	// Status is nil, with the cause in Error, if the region did not answer.
	Status *Status `json:"status,omitempty"`
	Error  string  `json:"error,omitempty"`
	// Drained says that an operator has taken it out of DNS.
	Drained bool `json:"drained"`
	// These are of the link from the node that was asked, so its own region has none.
	Address          string  `json:"address,omitempty"`
	RoundTripSeconds float64 `json:"round_trip_seconds,omitempty"`
	// Differences are the settings in which it is unlike most regions.
	Differences []string `json:"differences"`
}

// Following is how a region's coordinator follows the purges of another.
type Following struct {
	Region string `json:"region"`
	// Error is set while it cannot.
	Error string `json:"error,omitempty"`
	// LagSeconds is the time since it last knew that it had them all, or nil if it never has.
	LagSeconds *float64 `json:"lag_seconds,omitempty"`
}

// RegionExplanation is one region in an Explanation.
type RegionExplanation struct {
	Name   string `json:"name"`
	Shield bool   `json:"shield"`
	// Explanation is nil, with the cause in Error, if the region did not answer.
	Explanation *Explanation `json:"explanation,omitempty"`
	Error       string       `json:"error,omitempty"`
}

// RegionPurge is one region in a PurgeResult. The lists are of its edges.
type RegionPurge struct {
	Name string `json:"name"`
	// State is acknowledged, unacknowledged or absent.
	State          string   `json:"state"`
	Acknowledged   []string `json:"acknowledged"`
	Unacknowledged []string `json:"unacknowledged"`
	Absent         []string `json:"absent"`
}

func (s *Server) regionOf(r *api.RegionStatus) Region {
	region := Region{
		Name: r.GetName(), Error: r.GetError(), Drained: r.GetStatus().GetDrained(), Address: r.GetAddress(),
		RoundTripSeconds: r.GetRoundTrip().AsDuration().Seconds(), Differences: list(r.GetDifferences()),
	}
	if r.GetStatus() != nil {
		region.Status = new(s.statusOf(r.Status))
	}
	return region
}

func followingOf(f *api.Following) Following {
	following := Following{Region: f.GetRegion(), Error: f.GetError()}
	if f.GetLag() != nil {
		following.LagSeconds = new(f.Lag.AsDuration().Seconds())
	}
	return following
}

func regionExplanationOf(r *api.RegionExplanation) RegionExplanation {
	region := RegionExplanation{Name: r.GetName(), Shield: r.GetShield(), Error: r.GetError()}
	if r.GetExplanation() != nil {
		region.Explanation = new(explanationOf(r.Explanation))
	}
	return region
}

func regionPurgeOf(r *api.RegionPurge) RegionPurge {
	return RegionPurge{
		Name: r.GetRegion(), State: strings.ToLower(strings.TrimPrefix(r.GetState().String(), "REGION_PURGE_STATE_")),
		Acknowledged: list(r.GetAcknowledged()), Unacknowledged: list(r.GetUnacknowledged()), Absent: list(r.GetAbsent()),
	}
}

func (r Region) state() string {
	switch {
	case r.Status == nil:
		return "unreachable"
	case r.Drained && r.Status.Coordinator == "":
		return "drained, no coordinator"
	case r.Drained:
		return "drained"
	case r.Status.Coordinator == "":
		return "no coordinator"
	}
	return "up"
}

// regions lists the regions and what is wrong in them. The rest of a status describes the node's own.
func (t table) regions(s Status) {
	if len(s.Regions) == 0 {
		return
	}
	t.row("REGION", "STATE", "EDGES READY", "CLIENTS/S", "5XX", "HITS", "TO ORIGINS/S", "ROUND TRIP")
	for _, r := range s.Regions {
		in, roundTrip := r.Status, fmt.Sprintf("%.0f ms", 1000*r.RoundTripSeconds)
		if in == nil {
			t.row(r.Name, r.state(), "-", "-", "-", "-", "-", "-")
			continue
		}
		if r.Name == s.Region {
			roundTrip = "here"
		}
		ready := slices.DeleteFunc(slices.Clone(in.Edges), func(e Edge) bool { return e.State != "ready" })
		clients := cmp.Or(in.Clients, new(Clients))
		t.row(r.Name, r.state(), fmt.Sprint(len(ready), " of ", len(in.Edges)), fmt.Sprintf("%.0f", clients.RequestsPerSecond),
			percent(clients.ErrorsPerSecond, clients.RequestsPerSecond), in.Recent.hits(), fmt.Sprintf("%.0f", in.Recent.OriginRequestsPerSecond), roundTrip)
	}
	t.row()
	for _, r := range s.Regions {
		t.regionTroubles(r, r.Name == s.Region)
	}
	t.row("Region", s.Region)
}

func (t table) regionTroubles(r Region, own bool) {
	if r.Status == nil {
		t.row("Unreachable", r.Name+": "+r.Error)
		return
	}
	if len(r.Differences) > 0 {
		t.row("Settings", "region "+r.Name+" differs in "+joined(r.Differences))
	}
	for _, f := range r.Status.Following {
		switch {
		case f.Error != "" && f.LagSeconds != nil:
			t.row("Purges", fmt.Sprintf("%s has had none from %s for %s: %s", r.Name, f.Region, span(*f.LagSeconds), f.Error))
		case f.Error != "":
			t.row("Purges", fmt.Sprintf("%s gets none from %s: %s", r.Name, f.Region, f.Error))
		case f.LagSeconds != nil && *f.LagSeconds > unusualLag.Seconds():
			t.row("Purges", fmt.Sprintf("%s may lack the writes of %s from the last %s; is an edge there unlinked?", r.Name, f.Region, span(*f.LagSeconds)))
		}
	}
	if own {
		return
	}
	for _, d := range r.Status.Differences {
		t.row("Settings", d.Node+" in "+r.Name+" differs in "+joined(d.Settings))
	}
	for _, o := range r.Status.Origins {
		if len(o.DownOn) > 0 {
			t.row("Origin down", o.URL+", as seen by "+joined(o.DownOn)+" in "+r.Name)
		}
	}
}

func (t table) regionCopies(regions []RegionExplanation) {
	if len(regions) == 0 {
		return
	}
	t.row()
	t.row("REGION", "CACHED ON", "AGE", "FRESHNESS", "WHY")
	for _, r := range regions {
		name := r.Name
		if r.Shield {
			name += " (shield)"
		}
		switch e := r.Explanation; {
		case e == nil:
			t.row(name, "unknown", "-", "-", r.Error)
		case len(e.Copies) == 0:
			t.row(name, "-", "-", "-", e.Reason)
		default:
			oldest := slices.MaxFunc(e.Copies, func(a, b Copy) int { return cmp.Compare(a.AgeSeconds, b.AgeSeconds) })
			t.row(name, joined(e.holders()), span(oldest.AgeSeconds), oldest.freshness(), e.Reason)
		}
	}
}

func (t table) regionPurges(regions []RegionPurge) {
	t.row()
	t.row("REGION", "STATE", "ACKNOWLEDGED", "NOT ACKNOWLEDGED", "ABSENT")
	for _, r := range regions {
		if r.State == "absent" {
			r.State += " (to catch up on return)"
		}
		t.row(r.Name, r.State, joined(r.Acknowledged), joined(r.Unacknowledged), joined(r.Absent))
	}
}
