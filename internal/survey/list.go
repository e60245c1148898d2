package survey

import "context"

// List returns every edge, for a caller that chooses which to call, and the regions whose edges could not be listed.
func List(ctx context.Context, e Edges) (edges []Edge, unlisted []Reply[struct{}]) {
	for _, r := range Follow(ctx, e, func(context.Context, Edge) (struct{}, error) { return struct{}{}, nil }) {
		if r.Err != nil {
			unlisted = append(unlisted, r)
		} else {
			edges = append(edges, r.Edge)
		}
	}
	return edges, unlisted
}
