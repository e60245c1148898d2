// Package capture reads the page loads that browsers' tools record: HAR files
// and Lighthouse reports.
package capture

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/loadgen/internal/kind"
)

// Load is one load of a page.
type Load struct {
	// URL is the page's, if the tool recorded it.
	URL      string
	Requests []Request
}

// Request is one request of a load, whatever became of it.
type Request struct {
	Method, URL string
	Status      int
	Size        int64
	Kind        string
	MS          float64
	Uncacheable bool
}

// ErrOtherJSON is the error for JSON that holds no capture.
var ErrOtherJSON = errors.New("JSON, but neither a HAR file, a Lighthouse report nor a page set or log, which has one object a line (`jq -c '.[]'` splits an array)")

// file has the fields of every format, since only its content tells which it is.
type file struct {
	Log *harLog `json:"log"`
	lighthouseReport
	// PageSpeed Insights wraps a report, and a user flow lists several.
	Result *lighthouseReport `json:"lighthouseResult"`
	Steps  []struct {
		Report lighthouseReport `json:"lhr"`
	} `json:"steps"`
}

// Parse reads captures, one after another or in an array. The offset of a
// *json.SyntaxError counts from the start of data.
func Parse(data []byte) ([]Load, error) {
	if err := checkLists(data); err != nil {
		return nil, err
	}
	var loads []Load
	decoder := json.NewDecoder(bytes.NewReader(data))
	for {
		rest := bytes.TrimSpace(data[decoder.InputOffset():])
		files := make([]file, 1)
		var err error
		if bytes.HasPrefix(rest, []byte("[")) {
			err = decoder.Decode(&files)
		} else {
			err = decoder.Decode(&files[0])
		}
		if errors.Is(err, io.EOF) {
			return loads, nil
		}
		if wrong, is := errors.AsType[*json.UnmarshalTypeError](err); is && wrong.Field == "log" && wrong.Value == "string" {
			return nil, ErrOtherJSON // Docker's lines, in an array
		}
		if err != nil {
			return nil, err
		}
		for _, f := range files {
			more, err := f.loads()
			if err != nil {
				return nil, err
			}
			loads = append(loads, more...)
		}
	}
}

func (f file) loads() ([]Load, error) {
	switch {
	case f.Log != nil:
		return f.Log.loads(), nil
	case f.Result != nil:
		return f.Result.loads()
	case f.Audits != nil || f.Version != "":
		return f.lighthouseReport.loads()
	case len(f.Steps) == 0:
		return nil, ErrOtherJSON
	}
	var loads []Load
	for _, step := range f.Steps {
		more, _ := step.Report.loads() // Steps that load nothing have no requests.
		loads = append(loads, more...)
	}
	return loads, nil
}

// Page returns the URL of the page among requests that succeeded.
func (l Load) Page() string {
	recorded, _, _ := strings.Cut(l.URL, "#")
	if slices.ContainsFunc(l.Requests, func(r Request) bool { return r.URL == recorded }) {
		return recorded
	}
	first := slices.IndexFunc(l.Requests, func(r Request) bool { return r.Kind == kind.Document })
	return l.Requests[max(first, 0)].URL
}

// number is a measurement. Tools write these as integers, floats or strings,
// and as -1 or null when unknown, which is 0 here.
type number float64

func (n *number) UnmarshalJSON(text []byte) error {
	value, _ := strconv.ParseFloat(string(bytes.Trim(text, `"`)), 64)
	*n = 0
	if value > 0 && value < math.MaxInt64 {
		*n = number(value)
	}
	return nil
}

// milliseconds drops the noise of floating-point clocks.
func (n number) milliseconds() float64 { return math.Round(max(float64(n), 0)*10) / 10 }

// size picks the length of a body as it crossed the network, which is what a
// cache stores, or else its decoded length.
func size(status int, transferred, decoded number) int64 {
	if transferred > 0 && status != http.StatusNotModified {
		return int64(transferred)
	}
	return int64(decoded)
}
