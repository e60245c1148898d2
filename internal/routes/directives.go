package routes

import (
	"regexp"
	"slices"
	"strings"
)

// directive is a parameter that an HLS player adds to a URL by itself: to reload a low-latency playlist, to play an
// interstitial, or to ask for steering. None chooses what content is sent, so no signature need cover it.
var directive = regexp.MustCompile(`^_HLS_(?:(?:msn|part|throughput)=\d{1,20}|skip=(?:YES|v2)|start_offset=[\d.]{1,32}|` +
	`(?:primary_id|pathway)=(?:%22)?[\w.-]{1,64}(?:%22)?)$`)

// cutDirectives parts a target from its directives, wherever in the query a player has put them. A repeated one stays.
func cutDirectives(target string) (rest, directives string) {
	path, query, _ := strings.Cut(target, "?")
	if !strings.Contains(query, "_HLS_") {
		return target, ""
	}
	var kept, cut, names []string
	for pair := range strings.SplitSeq(query, "&") {
		if name, _, _ := strings.Cut(pair, "="); directive.MatchString(pair) && !slices.Contains(names, name) {
			cut, names = append(cut, pair), append(names, name)
		} else {
			kept = append(kept, pair)
		}
	}
	return withParameters(path, strings.Join(kept, "&")), strings.Join(cut, "&")
}
