package config

import (
	"strings"
	"testing"
	"time"
)

func TestStatusTTL(t *testing.T) {
	const rule = "origin: http://127.0.0.1:1\nrules:\n  - status_ttl: "
	lifetimes := mustLoad(t, rule+`{404: 1m, "410": 0, 4XX: 5}`, nil).Rules[0].StatusTTL
	for status, want := range map[int]time.Duration{404: time.Minute, 410: 0, 403: 5 * time.Second} {
		if got, given := lifetimes.Of(status); !given || got != want {
			t.Errorf("%d gets %v, want %v", status, got, want)
		}
	}
	if _, given := lifetimes.Of(200); given {
		t.Error("200 has a lifetime that nobody gave it")
	}
	for text, want := range map[string]string{"1m": "such as {404: 1m", "{40: 1m}": `"40" is neither`, "{404: soon}": "not a duration"} {
		if _, err := load(t, rule+text, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
