package capture

import (
	"cmp"
	"errors"

	"github.com/covey-cdn/covey/loadgen/internal/kind"
)

type lighthouseReport struct {
	Version      string `json:"lighthouseVersion"`
	MainDocument string `json:"mainDocumentUrl"`
	FinalURL     string `json:"finalUrl"`
	Audits       *struct {
		Network *struct {
			Details struct {
				Items []lighthouseItem `json:"items"`
			} `json:"details"`
		} `json:"network-requests"`
	} `json:"audits"`
}

type lighthouseItem struct {
	URL          string `json:"url"`
	Status       number `json:"statusCode"`
	Role         string `json:"resourceType"`
	MediaType    string `json:"mimeType"`
	TransferSize number `json:"transferSize"`
	ResourceSize number `json:"resourceSize"`
	Began        number `json:"networkRequestTime"`
	Ended        number `json:"networkEndTime"`
	// Older versions name the two times differently.
	StartTime number `json:"startTime"`
	EndTime   number `json:"endTime"`
}

func (r *lighthouseReport) loads() ([]Load, error) {
	if r.Audits == nil || r.Audits.Network == nil {
		return nil, errors.New("a Lighthouse report without the network-requests audit; run it with the performance category")
	}
	load := Load{URL: cmp.Or(r.MainDocument, r.FinalURL)}
	for _, item := range r.Audits.Network.Details.Items {
		request := Request{
			URL: item.URL, Status: int(item.Status),
			Size: size(int(item.Status), item.TransferSize, item.ResourceSize),
			Kind: kind.Of(item.Role, item.MediaType, item.URL),
			MS:   cmp.Or(item.Ended-item.Began, item.EndTime-item.StartTime).milliseconds(),
		}
		// The audit has no methods, but these roles imply one.
		switch item.Role {
		case "Preflight":
			request.Method = "OPTIONS"
		case "Ping":
			request.Method = "POST"
		}
		load.Requests = append(load.Requests, request)
	}
	return []Load{load}, nil
}
