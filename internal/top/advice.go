package top

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
)

// evidence lists the tables that advice rests on.
var evidence = []string{ByClient, byPathAndReason, byPathAndClient, byFolderAndReason, byPageAndTracking}

// Evidence is plain if it is at least so many requests, and so large a share of the origin's work.
const (
	plainRequests = 20
	plainShare    = 0.25
)

// The reasons that advice treats apart. Most reasons are tokens of Cache-Status.
const (
	reasonAbsent     = "uri-miss"
	reasonNoLifetime = "no-freshness"
	reasonCookie     = "cookie"
	reasonSetCookie  = "set-cookie"
)

// reasonWords says what each reason means for a path.
var reasonWords = map[string]string{
	"no-store":       "it says no-store",
	"private":        "it says private",
	reasonSetCookie:  "it sets a cookie",
	reasonCookie:     "its requests have cookies, and it states no lifetime",
	"authorization":  "its requests have Authorization",
	reasonNoLifetime: "it has no lifetime and no validator",
	"status":         "its status answers one request only",
	"vary":           "no request can match its Vary",
	"stream":         "it is a stream of events",
	"too-large":      "it is too large to store",
	"no-memory":      "there was no memory to store it in",
	"partial":        "its requests ask for ranges that are not in the cache",
	"not-admitted":   "its URLs are asked for too seldom to be worth storing",
	"bypass":         "a rule has it bypass the cache",
	"method":         "its requests are neither GET nor HEAD",
	"request":        "its requests ask for the origin",
	reasonAbsent:     "its URLs are not in the cache yet",
	"vary-miss":      "its Vary tells many requests apart",
	"stale":          "its copies expire",
	"background":     "it is refreshed or prefetched",
	"max-fills":      "too many fetches are under way",
	"broke-off":      "its responses break off",
	"origin-failed":  "the origin gives no valid response",
	"origin-timeout": "the origin does not answer in time",
}

// advise puts plain evidence in words. Counts cannot show that a response is the same for everyone, so it proposes a
// change to caching only for parameters that are known to track, and for styles, scripts and fonts.
func advise(total Counts, tables map[string][]Row) (advice []string) {
	for _, page := range tables[byPageAndTracking] {
		if names := strings.Fields(page.detail); page.Counts[OriginRequests] >= plainRequests && len(advice) < 2 {
			advice = append(advice, fmt.Sprintf("%s %s about %s names for one page, %s; try ignore_query for %s.", english.WordSeries(names, "and"),
				english.PluralWord(len(names), "makes", "make"), humanize.Comma(page.Counts[OriginRequests]), page.Key,
				english.PluralWord(len(names), "that parameter", "those parameters")))
		}
	}
	var told []Row
	for _, r := range tables[byPathAndReason] {
		if load, plain := originShare(r, total); plain {
			advice, told = append(advice, aboutPath(r, load, firstOf(tables[byPathAndClient], r.Key), tables[byPathAndReason])), append(told, r)
		}
	}
	for _, r := range tables[byFolderAndReason] {
		repeats := slices.ContainsFunc(told, func(p Row) bool { return p.detail == r.detail && folderOf(p.Key) == r.Key })
		if load, plain := originShare(r, total); plain && !repeats {
			advice = append(advice, aboutFolder(r, load))
		}
	}
	for _, r := range tables[ByClient] {
		if load, plain := originShare(r, total); plain && r.Key != "" {
			advice = append(advice, aboutClient(r, load, total))
		}
	}
	for _, r := range tables[byPathAndReason] {
		if n := r.Counts[Errors]; n >= plainRequests && share(n, total[Errors]) > 0.5 {
			advice = append(advice, fmt.Sprintf("%s has %s of the errors.", r.Key, percent(share(n, total[Errors]), r.Estimate)))
		}
	}
	return advice
}

// originShare words a row's part of the origin's time, or of its requests if only that is large.
func originShare(r Row, total Counts) (words string, plain bool) {
	part, of := share(r.Counts[OriginTime], total[OriginTime]), "time"
	if part < plainShare {
		part, of = share(r.Counts[OriginRequests], total[OriginRequests]), "requests"
	}
	return percent(part, r.Estimate) + " of the origin's " + of, part >= plainShare && r.Counts[OriginRequests] >= plainRequests
}

func share(part, whole int64) float64 { return min(float64(part)/float64(max(whole, 1)), 1) }

func percent(share float64, estimate bool) string {
	if estimate {
		return fmt.Sprintf("about %.0f%%", 100*share)
	}
	return fmt.Sprintf("%.0f%%", 100*share)
}

func because(reason string) string {
	return cmp.Or(reasonWords[reason], "the reason is "+reason)
}

func aboutPath(r Row, load string, client Row, reasons []Row) string {
	text := fmt.Sprintf("%s is %s; %s.", r.Key, load, because(r.detail))
	// For a whole site, default_ttl would also share the pages that state no lifetime.
	if r.detail == reasonNoLifetime && slices.Contains([]string{".css", ".js", ".mjs", ".woff", ".woff2"}, path.Ext(r.Key)) {
		text += " If it is a static file, try default_ttl in a rule for this path alone."
	}
	var asked int64
	for _, other := range reasons {
		if other.Key == r.Key {
			asked += other.Counts[OriginRequests]
		}
	}
	if part := share(client.Counts[OriginRequests], asked); part > 0.5 && client.detail != "" {
		text += fmt.Sprintf(" %s sends %s of its origin requests.", client.detail, percent(part, r.Estimate || client.Estimate))
	}
	return text
}

func aboutFolder(r Row, load string) string {
	const caution = "Only the application can tell whether these responses are personal."
	switch r.detail {
	case reasonCookie:
		return fmt.Sprintf("Cookies in requests keep %s* from being shared, which is %s. %s", r.Key, load, caution)
	case reasonSetCookie:
		return fmt.Sprintf("A cookie that the origin sets keeps %s* from being shared, which is %s. %s", r.Key, load, caution)
	}
	return fmt.Sprintf("%s* is %s; %s.", r.Key, load, because(r.detail))
}

func aboutClient(r Row, load string, total Counts) string {
	// To limit a load balancer would be to limit everyone.
	if share(r.Counts[Requests], total[Requests]) > 0.95 {
		return r.Key + " sends nearly every request; if it is a proxy of yours, list it in trusted_proxies to see the clients behind it."
	}
	return fmt.Sprintf("%s causes %s; if it is one client, try a route with rate_limit.", r.Key, load)
}
