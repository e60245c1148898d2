package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/region"
)

// Purge is the body of POST /api/v1/purge.
type Purge struct {
	URLs     []string `json:"urls,omitempty"`
	Prefixes []string `json:"prefixes,omitempty"`
	Tags     []string `json:"tags,omitempty"`
	Sites    []string `json:"sites,omitempty"`
	All      bool     `json:"all,omitempty"`
	Soft     bool     `json:"soft,omitempty"`
	Refresh  bool     `json:"refresh,omitempty"`
}

// PurgeResult is the reply to a purge that was recorded.
type PurgeResult struct {
	Sequence       uint64   `json:"sequence"`
	Acknowledged   []string `json:"acknowledged"`
	Unacknowledged []string `json:"unacknowledged"`
	Absent         []string `json:"absent"`
	Durable        bool     `json:"durable"`
	// With regions, Region names the one that took the purge, which the fields above describe.
	Region  string        `json:"region,omitempty"`
	Regions []RegionPurge `json:"regions,omitempty"`
	// Error is set if a live edge or region did not acknowledge.
	Error string `json:"error,omitempty"`
}

const (
	maxPurgeBody    = 1 << 20
	maxPurgeTargets = 1000
)

// Validate reports what the server would refuse p for.
func (p Purge) Validate() error {
	_, err := p.records()
	return err
}

func (p Purge) records() ([]*api.Purge, error) {
	switch n := len(p.URLs) + len(p.Prefixes) + len(p.Tags) + len(p.Sites); {
	case n == 0 && !p.All:
		return nil, errors.New("nothing to purge: name a URL, prefix, tag or site")
	case n > maxPurgeTargets:
		return nil, fmt.Errorf("%d targets are more than the limit of %d in one purge", n, maxPurgeTargets)
	}
	var records []*api.Purge
	add := func(kind api.PurgeKind, value string) {
		records = append(records, &api.Purge{Kind: kind, Value: []byte(value), Soft: p.Soft, Refresh: p.Refresh})
	}
	for _, group := range []struct {
		kind   api.PurgeKind
		values []string
		read   func(string) (string, error)
	}{
		{api.PurgeKind_PURGE_KIND_URL, p.URLs, purgedURL},
		{api.PurgeKind_PURGE_KIND_PREFIX, p.Prefixes, purgedPrefix},
		{api.PurgeKind_PURGE_KIND_TAG, p.Tags, purgedTag},
		{api.PurgeKind_PURGE_KIND_SITE, p.Sites, purgedSite},
	} {
		for _, typed := range group.values {
			typed = strings.TrimSpace(typed)
			value, err := group.read(typed)
			if err != nil {
				return nil, err
			}
			add(group.kind, value)
			// Clients other than browsers send such bytes unescaped.
			if group.kind == api.PurgeKind_PURGE_KIND_URL && len(value) != len(typed) {
				add(group.kind, typed)
			}
		}
	}
	if p.All {
		add(api.PurgeKind_PURGE_KIND_ALL, "")
	}
	return records, nil
}

// A purge that silently matches nothing leaves old content up, so the readers
// refuse or repair the habits that people bring from other caches.

func purgedURL(typed string) (string, error) {
	if strings.HasSuffix(typed, "/*") {
		return "", fmt.Errorf("%q: a URL is matched exactly; purge by prefix instead", typed)
	}
	return browserURL(typed)
}

func purgedPrefix(typed string) (string, error) { return browserURL(strings.TrimSuffix(typed, "*")) }

func purgedTag(typed string) (string, error) {
	if typed == "" {
		return "", errors.New("a tag cannot be empty")
	}
	return typed, nil
}

func purgedSite(typed string) (string, error) {
	url, err := browserURL(typed)
	scheme, host, rest := splitURL(url)
	if err != nil || rest != "" && rest != "/" {
		return "", fmt.Errorf("%q is not one host name, such as www.example.com", typed)
	}
	if scheme != "https://" {
		host = strings.TrimSuffix(host, ":80")
	}
	if scheme != "http://" {
		host = strings.TrimSuffix(host, ":443")
	}
	return host, nil
}

func (s *Server) servePurge(w http.ResponseWriter, r *http.Request, node Node) {
	var purge Purge
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxPurgeBody))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(&purge)
	if err == nil && decoder.More() {
		err = errors.New("more follows the first object")
	}
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		writeError(w, http.StatusRequestEntityTooLarge, "the body is larger than the limit of 1MiB")
		return
	} else if err != nil {
		writeError(w, http.StatusBadRequest, `the body must be a JSON object with lists of "urls", "prefixes", "tags" or "sites": `+err.Error())
		return
	}
	records, err := purge.records()
	if err != nil {
		writeError(w, http.StatusBadRequest, err.Error())
		return
	}
	reply, err := node.Purge(r.Context(), &api.PurgeRequest{Purges: records})
	if err != nil {
		writeNodeError(w, err)
		return
	}
	result, code := PurgeResult{
		Sequence:       reply.GetSequence(),
		Acknowledged:   list(reply.GetAcknowledged()),
		Unacknowledged: list(reply.GetUnacknowledged()),
		Absent:         list(reply.GetAbsent()),
		Durable:        reply.GetDurable(),
		Region:         reply.GetRegion(),
		Regions:        convert(reply.GetRegions(), regionPurgeOf),
	}, http.StatusOK
	silent := region.Unacknowledged(reply)
	if len(silent) > 0 {
		code = http.StatusGatewayTimeout
		result.Error = "the purge is recorded, but not yet acknowledged by " + strings.Join(silent, ", ")
	}
	s.log.Info("purged", "sequence", result.Sequence, "client", r.RemoteAddr, "targets", len(records),
		"first", string(records[0].GetValue()), "soft", purge.Soft, "unacknowledged", len(silent))
	writeJSON(w, code, result)
}
