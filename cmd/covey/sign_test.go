package main

import (
	"testing"
)

func TestSignNamesWhatIsWrong(t *testing.T) {
	dir := t.TempDir()
	key := saveFile(t, dir, "url.key", "0123456789abcdef\n")
	file := saveFile(t, dir, "covey.yaml", "sites: {hosts: a.test, origins: b, routes: {path: /v/*, signed_with: url.key}}")
	runHere(t, "sign", "https://a.test/v/é 1.mp4#t=5", "-c", file).expect(t, 0, "https://a.test/v/%C3%A9%201.mp4?covey-expires=", "#t=5\n")
	runHere(t, "sign", "https://a.test/open", "-c", file).expect(t, exitFailure, "no route")
	runHere(t, "sign", "https://b.test/v/1", "-c", file).expect(t, exitFailure, "no site for b.test")
	runHere(t, "sign", "https://a.test/v/1", "--key", saveFile(t, dir, "short", "x")).expect(t, exitFailure, "fewer than 16 bytes")
	runHere(t, "sign", "https://a.test/v/1").expect(t, exitUsage, "give the key")
	runHere(t, "sign", "/v/1", "--key", key).expect(t, exitUsage, "is not a URL")
	runHere(t, "sign", "https://a.test/v/1", "--key", key, "--expires", "soon").expect(t, exitUsage, "not a duration")
}
