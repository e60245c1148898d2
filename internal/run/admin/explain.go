package admin

import (
	"net/http"

	"github.com/covey-cdn/covey/api"
)

// Explanation is the reply of GET /api/v1/explain.
type Explanation struct {
	Name      string `json:"name"`
	ID        string `json:"id"`
	Placement string `json:"placement"`
	// Reason says why the object is where it is, or why it is not cached.
	Reason string `json:"reason"`
	// Routes says what the site's routes do with the URL.
	Routes []string `json:"routes"`
	Copies []Copy   `json:"copies"`
	// Degree counts the pages that contain the object; Pages are the most viewed.
	Degree   uint32    `json:"degree"`
	Pages    []Page    `json:"pages"`
	Partners []Partner `json:"partners"`
	// With regions, Region names the one that all else here describes.
	Region  string              `json:"region,omitempty"`
	Regions []RegionExplanation `json:"regions,omitempty"`
}

// Copy is one stored response.
type Copy struct {
	Edge       string  `json:"edge"`
	Variant    string  `json:"variant"`
	Status     uint32  `json:"status"`
	SizeBytes  int64   `json:"size_bytes"`
	AgeSeconds float64 `json:"age_seconds"`
	// FreshSeconds is negative once the response is stale.
	FreshSeconds float64  `json:"fresh_seconds"`
	SoftPurged   bool     `json:"soft_purged"`
	Tags         []string `json:"tags"`
}

// Partner is a cached object that shares pages with the one explained.
type Partner struct {
	Name        string   `json:"name"`
	SharedPages uint32   `json:"shared_pages"`
	Edges       []string `json:"edges"`
}

func serveExplain(w http.ResponseWriter, r *http.Request, node Node) {
	url, err := browserURL(r.FormValue("url"))
	if err != nil {
		writeError(w, http.StatusBadRequest, err.Error())
		return
	}
	reply, err := node.Explain(r.Context(), &api.ExplainRequest{Url: url})
	if err != nil {
		writeNodeError(w, err)
		return
	}
	writeJSON(w, http.StatusOK, explanationOf(reply))
}

func explanationOf(reply *api.ExplainResponse) Explanation {
	return Explanation{
		Name:      reply.GetName(),
		ID:        hexID(reply.GetId()),
		Placement: reply.GetPlacement(),
		Reason:    reply.GetReason(),
		Routes:    list(reply.GetRoutes()),
		Copies:    convert(reply.GetCopies(), copyOf),
		Degree:    reply.GetDegree(),
		Pages:     convert(reply.GetPages(), pageOf),
		Partners:  convert(reply.GetPartners(), partnerOf),
		Region:    reply.GetRegion(),
		Regions:   convert(reply.GetRegions(), regionExplanationOf),
	}
}

func copyOf(c *api.Copy) Copy {
	return Copy{
		Edge:         c.GetEdge(),
		Variant:      c.GetVariant(),
		Status:       c.GetStatus(),
		SizeBytes:    c.GetSize(),
		AgeSeconds:   c.GetAge().AsDuration().Seconds(),
		FreshSeconds: c.GetFreshFor().AsDuration().Seconds(),
		SoftPurged:   c.GetSoftPurged(),
		Tags:         list(c.GetTags()),
	}
}

func partnerOf(p *api.Partner) Partner {
	return Partner{Name: p.GetName(), SharedPages: p.GetSharedPages(), Edges: list(p.GetEdges())}
}
