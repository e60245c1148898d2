// Package loadgen holds the figures that the simulator and the live client
// both report. Its subpackages read page sets, serve and replay them, and
// simulate clusters.
package loadgen

// Figures says how well a cluster served a run of page views, cold start
// included.
type Figures struct {
	Views    int64 `json:"views"`
	Requests int64 `json:"requests"`
	// HitRatio is the share of requests served from any edge's cache.
	HitRatio float64 `json:"hit_ratio"`
	// ByteHitRatio is the same share, weighted by size.
	ByteHitRatio float64 `json:"byte_hit_ratio"`
	// HopRatio is the share of requests that the edge which took them from the
	// client passed to another, and ByteHopRatio the same share by size.
	HopRatio     float64 `json:"hop_ratio"`
	ByteHopRatio float64 `json:"byte_hop_ratio"`
	// Aggregation is the mean, over views with a hit, of Σ O² ÷ Σ O, where O
	// is the number of the view's hits on one edge.
	Aggregation float64 `json:"aggregation"`
	// EdgesPerPage is the mean number of edges that served or fetched the
	// objects of a view.
	EdgesPerPage float64 `json:"edges_per_page"`
	// LoadSkew is the busiest edge's requests over the mean edge's.
	LoadSkew float64 `json:"load_skew"`
}

// OriginLoad is what a run left to the origin: its misses, but for those that
// failed or shared another's fetch.
type OriginLoad struct {
	// OriginRatio is a share of the requests, and ByteOriginRatio the same share by size.
	OriginRatio     float64 `json:"origin_ratio"`
	ByteOriginRatio float64 `json:"byte_origin_ratio"`
}
