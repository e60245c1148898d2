package cluster

import (
	"slices"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/placement"
)

func TestABusyEdgesScansArriveWithItsReports(t *testing.T) {
	c := newCluster(t, 1)
	e := c.edges[0]
	l := e.Link.link.Load()
	if l.prompt.SetLimit(0); !l.prompt.AllowN(time.Now(), int(l.prompt.Tokens())) || !l.busy() || !l.takesScans {
		t.Fatal("the link does not take scans as a busy one")
	}
	e.fill(t, "a.test/style", "body")
	style := placement.ID("a.test/style")
	// A scan that no report has room for goes by itself.
	for page, references := range map[uint64]int{1: 1, 2: maxScanBytes / 8} {
		c.check(e.Link.Learn(&api.LearnRequest{
			Object: page, Audience: api.Audience_AUDIENCE_EVERYONE, References: slices.Repeat([]uint64{style}, references),
			Hints: []*api.Hint{{Object: style, Link: "</style>", Destination: "style"}},
		}))
		c.eventually("the page has its hint", func() bool {
			answer, _ := e.Locator.DescribePage(&api.DescribePageRequest{Page: page})
			return slices.Equal(answer.GetHints(), []string{"</style>"})
		})
	}
}
