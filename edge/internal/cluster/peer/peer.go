// Package peer carries a client's request from the edge that accepted it to the edge that holds the object,
// over multiplexed HTTP/2.
package peer

import (
	"iter"
	"net/http"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// The fields that edges say to each other. Prefix starts them all, and no client or origin may send one.
const (
	Prefix = "Covey-"

	schemeField = Prefix + "Scheme"
	clientField = Prefix + "Client"
	pageField   = Prefix + "Page"
	termsField  = Prefix + "Terms"
	// workingField marks the 102 by which a holder says that it is alive and waits for the origin.
	workingField = Prefix + "Working"

	// UncacheableField on a response says that the next such request may as well go straight to the origin.
	UncacheableField = Prefix + "Uncacheable"
	// RefusedField on a response says that the holder did not try: the entry edge should.
	RefusedField = Prefix + "Refused"
	// NotAdmitted, as its value, says that the response is not worth storing.
	NotAdmitted = "not-admitted"
	// AccountField on a response tells what the holder did, and what its shield and the origin did for it.
	AccountField = Prefix + "Account"
	// TableVersionField on a request asks for the version of a table's copy alone, and on the response gives it.
	TableVersionField = Prefix + "Table-Version"
)

// The fields of a response that is for another region.
const (
	// AgeField has a stored response's age in nanoseconds.
	AgeField = Prefix + "Age"
	// SharedField says that it was fetched for another request.
	SharedField = Prefix + "Shared"
	// UnframedField says that the origin ends the body by closing its connection.
	UnframedField = Prefix + "Unframed"
	// FailedField says that the origin gave no response, and has one of the values below.
	FailedField = Prefix + "Failed"

	OriginUnreachable = "unreachable"
	OriginTimeout     = "timeout"
	OriginBroken      = "broken"
)

// DropFields removes the cluster's own fields from a header.
func DropFields(h http.Header) {
	for name := range h {
		if strings.HasPrefix(name, Prefix) {
			delete(h, name)
		}
	}
}

// Hop is what the entry edge knows about a request and the holder cannot see.
type Hop struct {
	Scheme, Client string
	Page           uint64
	// Terms is set if the request is another region's, and says which copies will do. Package shield reads it.
	Terms string
}

// Fields yields the names and values that HopOf reads.
func (h Hop) Fields() iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		_ = yield(schemeField, h.Scheme) && yield(clientField, h.Client) &&
			(h.Page == 0 || yield(pageField, strconv.FormatUint(h.Page, 16))) && (h.Terms == "" || yield(termsField, h.Terms))
	}
}

// Refused reports whether the entry edge must do without the holder's response.
func (h Hop) Refused(response http.Header) bool {
	has := func(name string) bool { return len(response[name]) > 0 }
	// A holder of an earlier release knows no terms. It has not waited for the other region's purges, and sends no tags.
	ignoredTerms := h.Terms != "" && !has(AgeField) && !has(AccountField)
	// Without Cache-Status, it was the holder's server that would not take the request.
	return has(RefusedField) || !has("Cache-Status") || ignoredTerms
}

// HopOf reads what the entry edge said.
func HopOf(f httpcache.Fields) Hop {
	hop := Hop{Scheme: "http", Client: httpcache.Value(f, clientField), Terms: httpcache.Value(f, termsField)}
	if httpcache.Value(f, schemeField) == "https" {
		hop.Scheme = "https"
	}
	if page, present := f.Field(pageField); present {
		hop.Page, _ = strconv.ParseUint(page, 16, 64)
	}
	return hop
}

// SayWorking tells the entry edge that the answer will take as long as the origin does. Without it, a slow
// origin would look like a dead peer.
func SayWorking(w http.ResponseWriter) {
	w.Header()[workingField] = []string{"1"}
	w.WriteHeader(http.StatusProcessing)
	delete(w.Header(), workingField)
}
