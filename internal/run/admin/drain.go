package admin

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"

	"github.com/covey-cdn/covey/api"
)

// DrainResult is the reply to PUT and DELETE of /api/v1/regions/NAME/drain.
type DrainResult struct {
	Region  string `json:"region"`
	Drained bool   `json:"drained"`
	// SavedBy are the region's nodes that have written it to their data folders.
	SavedBy []string `json:"saved_by"`
}

func (s *Server) serveDrain(w http.ResponseWriter, r *http.Request, node Node) {
	in := &api.DrainRequest{Region: r.PathValue("name"), Drained: r.Method == http.MethodPut}
	reply, err := node.DrainRegion(r.Context(), in)
	if err != nil {
		writeNodeError(w, err)
		return
	}
	s.log.Info("changed whether a region is drained", "region", in.Region, "drained", in.Drained, "client", r.RemoteAddr)
	writeJSON(w, http.StatusOK, DrainResult{Region: in.Region, Drained: in.Drained, SavedBy: list(reply.GetSavedBy())})
}

// Drain takes a region out of DNS, or puts it back.
func (c *Client) Drain(ctx context.Context, region string, drained bool) (DrainResult, error) {
	method := http.MethodDelete
	if drained {
		method = http.MethodPut
	}
	return call[DrainResult](ctx, c, method, "regions/"+url.PathEscape(region)+"/drain", nil)
}

// WriteText writes the result for people.
func (d DrainResult) WriteText(w io.Writer) error {
	text := fmt.Sprintf("Region %s is back in DNS.\n", d.Region)
	if d.Drained {
		text = fmt.Sprintf("Region %s is drained. Its visitors leave as their DNS answers expire.\n", d.Region)
	}
	if d.Drained && len(d.SavedBy) == 0 {
		text += "None of its nodes has saved that in a data_dir, so it lasts only while one of them runs.\n"
	}
	_, err := io.WriteString(w, text)
	return err
}
