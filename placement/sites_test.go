package placement

import "testing"

func TestASteeredSiteIsHousedAsOneIfItFits(t *testing.T) {
	const site, pages = 7, 4
	for name, test := range map[string]struct {
		steered    bool
		otherViews int
		together   bool
	}{
		"steered":             {steered: true, otherViews: 40, together: true},
		"not steered":         {otherViews: 40},
		"most of the traffic": {steered: true},
	} {
		c := newRoomy(t, "A", "B", "C", "D")
		for page := range uint64(pages) {
			for _, object := range span(100*(page+1), 10) {
				c.Inserted(c.edges[page].ID, object, 1)
			}
			c.view(page+1, span(100*(page+1), 10))
		}
		for range 50 {
			for other := range uint64(test.otherViews) {
				c.view(50+other, span(10_000+100*other, 10))
			}
			for _, page := range span(1, pages) {
				c.Place(Request{Object: page, Page: page, Site: site, Steered: test.steered})
				c.view(page, span(100*page, 10))
			}
		}
		homes := map[string]bool{}
		for _, page := range span(1, pages) {
			homes[c.home(page)] = true
		}
		if together := len(homes) == 1; together != test.together {
			t.Errorf("%s: the site's pages live on %v", name, homes)
		}
	}
}
