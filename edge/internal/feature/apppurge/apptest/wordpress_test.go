//go:build apps

package apptest

import (
	"net/http"
	"net/url"
	"path/filepath"
	"testing"
)

func startWordPress(t *testing.T) *stage {
	s := newStage(t, "blog.test", "preset: wordpress, purge_from: 127.0.0.1")
	data, socket := "--datadir="+filepath.Join(s.dir, "db"), filepath.Join(s.dir, "db.sock")
	lean := []string{"--no-defaults", data, "--user=root", "--innodb-log-file-size=4M", "--innodb-flush-method=nosync"}
	s.run(append([]string{"mariadb-install-db"}, lean...)...)
	s.daemon("unix", socket, append(append([]string{"mariadbd"}, lean...), "--socket="+socket, "--skip-networking", "--skip-grant-tables")...)
	s.run("mount", "--bind", filepath.Dir(s.write("etc/config-default.php", s.fixture("wordpress/config.php"))), "/etc/wordpress")
	s.write("plugins/purge.php", s.fixture("wordpress/purge.php"))
	s.run("php", s.write("install.php", s.fixture("wordpress/install.php")))
	s.serve("/usr/share/wordpress")
	return s
}

func TestWordPress(t *testing.T) {
	s := startWordPress(t)
	editor := s.newBrowser()
	editor.get("/wp-login.php")
	s.expect(editor.post("/wp-login.php", "log", "chief-editor", "pwd", "a long password", "testcookie", "1", "redirect_to", "/"), 200, "Howdy")
	nonce := editor.get("/wp-admin/admin-ajax.php?action=rest-nonce").Body
	change := func(method, what string, form url.Values) string {
		t.Helper()
		r := editor.do(method, "/wp-json/wp/v2/"+what, form, "X-WP-Nonce: "+nonce)
		if s.awaitPurges(); r.Status/100 != 2 {
			t.Fatalf("%s %s: %d %s", method, what, r.Status, r.Body)
		}
		return r.Body
	}
	// Those who may see more load each page first, so that a cache that wrongly kept theirs would be found out.
	everyoneSees := func(path string, status int, texts ...string) {
		t.Helper()
		editor.sees(path, 200, "Howdy")
		s.visitorsSee(path, status, append(texts, "!Howdy", "!wpadminbar", "!reader@example.com")...)
		editor.sees(path, 200, "Howdy")
	}

	everyoneSees("/", 200, "!Swallows")
	s.visitorsSee("/news/", 404)
	change(http.MethodPost, "posts", url.Values{"title": {"Swallows"}, "slug": {"news"}, "content": {"first draft"}, "status": {"publish"}})
	id := s.find(editor.get("/wp-json/wp/v2/posts?slug=news"), `"id":(\d+)`)
	everyoneSees("/", 200, "Swallows")
	everyoneSees("/news/", 200, "first draft")
	editor.get("/news/").ExpectCache("fwd=bypass")
	s.newBrowser().get("/news/").ExpectHeader("Cache-Control", "max-age=0, must-revalidate")

	change(http.MethodPost, "posts/"+id, url.Values{"content": {"second thoughts"}})
	everyoneSees("/news/", 200, "second thoughts", "!first draft")

	reader := s.newBrowser()
	reader.post("/wp-comments-post.php", "comment_post_ID", id, "author", "A reader", "email", "reader@example.com",
		"comment", "Well observed", "wp-comment-cookies-consent", "yes")
	reader.sees("/news/", 200, "Well observed", "reader@example.com")
	everyoneSees("/news/", 200, "!Well observed")
	comment := s.find(reader.get("/news/"), `id="comment-(\d+)"`)
	change(http.MethodPost, "comments/"+comment, url.Values{"status": {"approved"}})
	reader.sees("/news/", 200, "Well observed", "reader@example.com")
	everyoneSees("/news/", 200, "Well observed")

	change(http.MethodPost, "posts/"+id, url.Values{"password": {"sesame"}})
	member := s.newBrowser()
	member.do(http.MethodPost, "/wp-login.php?action=postpass", url.Values{"post_password": {"sesame"}}, "Referer: http://blog.test/news/")
	member.sees("/news/", 200, "second thoughts")
	everyoneSees("/news/", 200, "post_password", "!second thoughts")
	everyoneSees("/", 200, "!second thoughts")
	member.sees("/news/", 200, "second thoughts")

	change(http.MethodPost, "posts/"+id, url.Values{"password": {""}, "status": {"private"}})
	everyoneSees("/news/", 404, "!second thoughts")
	change(http.MethodPost, "posts/"+id, url.Values{"status": {"publish"}})
	everyoneSees("/news/", 200, "second thoughts")

	change(http.MethodDelete, "posts/"+id+"?force=true", nil)
	s.visitorsSee("/news/", 404, "!second thoughts")
	everyoneSees("/", 200, "!Swallows")

	everyoneSees("/sample-page/", 200, "!Another name")
	change(http.MethodPost, "settings", url.Values{"title": {"Another name"}}) // This purges everything.
	everyoneSees("/sample-page/", 200, "Another name")
	s.expectMostlyHits()
}
