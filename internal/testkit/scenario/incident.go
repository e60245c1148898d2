package scenario

import (
	"fmt"
	"net/http"
	"time"
)

// In the incident, a bot sends 38 of every 60 requests, each for a new query of a slow page that may not be stored.
// The edges must trust the test's X-Forwarded-For.
const (
	IncidentPath = "/search"
	IncidentBot  = "203.0.113.9"
)

// IncidentOrigin is the site on which it happens.
func IncidentOrigin(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == IncidentPath {
		time.Sleep(5 * time.Millisecond)
		Respond(http.StatusOK, "nothing found", "Cache-Control: no-store")(w, r)
	} else {
		Respond(http.StatusOK, "a page", "Cache-Control: max-age=600")(w, r)
	}
}

// IncidentRequest returns the target of its nth request, and the client that sends it.
func IncidentRequest(n int) (target, client string) {
	if n%60 < 38 {
		return fmt.Sprintf("%s?q=%d", IncidentPath, n), IncidentBot
	}
	return fmt.Sprintf("/page/%d", n%4), fmt.Sprintf("198.51.100.%d", n%7)
}
