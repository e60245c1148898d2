package connections

import (
	"strings"
	"testing"

	"github.com/covey-cdn/covey/loadgen/pageset"
)

func TestReuseDependsOnThePool(t *testing.T) {
	set, err := pageset.Read(strings.NewReader(
		`{"page":"http://a.test/","objects":[{"url":"http://a.test/"},{"url":"http://b.test/1"},{"url":"http://a.test/2"},{"url":"http://b.test/3"}]}`), "pages")
	if err != nil {
		t.Fatal(err)
	}
	replay, err := Start(set, 2, 0.8, 1)
	if err != nil {
		t.Fatal(err)
	}
	defer replay.Close()
	for _, want := range []Run{
		{Traffic: All, Pool: 1, Origins: 2, Requests: 8, Connections: 8, Reuse: 0},
		{Traffic: All, Pool: 2, Origins: 2, Requests: 8, Connections: 2, Reuse: 0.75},
		{Traffic: Misses, Pool: 2, Origins: 2, Requests: 4, Connections: 2, Reuse: 0.5},
	} {
		if got, err := replay.Run(t.Context(), want.Traffic, want.Pool); got != want || err != nil {
			t.Errorf("got %+v and %v, want %+v", got, err, want)
		}
	}
}
