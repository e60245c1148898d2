//go:build apps

package apptest

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func startMediaWiki(t *testing.T) *stage {
	s := newStage(t, "wiki.test", "preset: mediawiki, purge_from: 127.0.0.1")
	// Debian's LocalSettings.php is a link into this folder.
	s.run("mount", "--bind", filepath.Dir(s.write("etc/empty", "")), "/etc/mediawiki")
	s.run("php", "/usr/share/mediawiki/maintenance/install.php", "--dbtype=sqlite", "--dbpath="+s.dir, "--confpath=/etc/mediawiki",
		"--server=http://wiki.test", "--scriptpath=", "--skins=Vector", "--pass=a long password", "Wiki", "ChiefEditor")
	installed, err := os.ReadFile("/etc/mediawiki/LocalSettings.php")
	if err != nil {
		t.Fatal(err)
	}
	s.write("etc/LocalSettings.php", string(installed)+strings.TrimPrefix(s.fixture("mediawiki/settings.php"), "<?php"))
	s.serve("/usr/share/mediawiki")
	return s
}

func TestMediaWiki(t *testing.T) {
	s := startMediaWiki(t)
	editor := s.newBrowser()
	const login = "/index.php?title=Special:UserLogin"
	token := s.find(editor.get(login), `name="wpLoginToken"[^>]* value="([^"]+)"`)
	s.expect(editor.post(login, "wpName", "ChiefEditor", "wpPassword", "a long password", "wpLoginToken", token,
		"authAction", "login", "wploginattempt", "Log in"), 200, "Log out")
	token = s.find(editor.get("/api.php?action=query&meta=tokens&format=xml"), `csrftoken="([^"]+)"`)
	change := func(pairs ...string) {
		t.Helper()
		s.expect(editor.post("/api.php", append(pairs, "format", "json", "token", token)...), 200, `!"error"`)
		s.awaitPurges()
	}
	everyoneSees := func(path string, status int, texts ...string) {
		t.Helper()
		editor.sees(path, status, "Log out")
		s.visitorsSee(path, status, append(texts, "!Log out", `!"wgUserName":"`)...)
		editor.sees(path, status, "Log out")
	}

	everyoneSees("/wiki/Main_Page", 200)
	for _, title := range [][2]string{{"Swallow", "Swallow"}, {"Été (saison)", "%C3%89t%C3%A9_(saison)"}} {
		change("action", "edit", "title", title[0], "text", "first draft")
		everyoneSees("/wiki/"+title[1], 200, "first draft")
		change("action", "edit", "title", title[0], "text", "second thoughts")
		everyoneSees("/wiki/"+title[1], 200, "second thoughts", "!first draft")
	}
	for _, remark := range []string{"Well observed", "Quite so"} {
		change("action", "edit", "title", "Talk:Swallow", "section", "new", "sectiontitle", "Remark", "text", remark)
		everyoneSees("/wiki/Talk:Swallow", 200, remark)
	}
	s.visitorsSee("/wiki/Swallow", 200, "second thoughts")
	change("action", "delete", "title", "Swallow", "reason", "Gone south")
	everyoneSees("/wiki/Swallow", 404, "!second thoughts")
	s.expectMostlyHits()
}
