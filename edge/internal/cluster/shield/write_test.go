package shield_test

import (
	"net/http"
	"testing"
)

func TestAWriteThatPurgesATagCostsOnlyWhatHasTheTag(t *testing.T) {
	w := start(t, 2, nil)
	const inCart = `Cache-Groups: "cart"`
	w.Origin.Handle("/tagged", ok("old", fresh, inCart), ok("new", fresh, inCart))
	w.Origin.Reply("/other", "other", fresh, `Cache-Groups: "news"`)
	w.Origin.Reply("/buy", "written", `Cache-Group-Invalidation: "cart"`)
	w.us.Get("/tagged")
	w.us.Get("/other")
	w.settle()
	// Without a coordinator the write stays out of the log, so no position can tell the shield of it.
	_ = w.Region("eu").KillCoordinator()
	w.eu.Do(http.MethodPost, "/buy", nil).Expect(200, "written")
	for _, client := range w.clients("eu") {
		client.Get("/tagged").Expect(200, "new")
		client.Get("/other").Expect(200, "other")
	}
	w.Origin.ExpectCount("/other", 1)
	w.us.Get("/tagged").Expect(200, "old")
}
