package config

import (
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestDisksFollowDataDir(t *testing.T) {
	const disks = "disks:\n  - {path: /mnt/a, size: 2GiB}\n  - path: /mnt/b\n    size: 500 MiB\n"
	further := []Device{{"/mnt/a", 2 << 30}, {"/mnt/b", 500 << 20}}
	for text, want := range map[string][]Device{
		disks:                                     further,
		disks + "data_dir: /mnt/a\ndisk: 0":       further,
		disks + "data_dir: /var/c\ndisk: 1GiB":    append([]Device{{"/var/c", 1 << 30}}, further...),
		"disks: {path: /mnt/a, size: 2GiB}":       further[:1],
		"disks: []":                               nil,
		"disks:\n#  - {path: /mnt/a, size: 2GiB}": nil,
	} {
		if got := mustLoad(t, "origin: a\n"+text, nil).Devices(); !slices.Equal(got, want) {
			t.Errorf("%q: got %v, want %v", text, got, want)
		}
	}
	if path := mustLoad(t, "origin: a\ndisks: [{path: near, size: 1g}]", nil).Disks[0].Path; !filepath.IsAbs(path) {
		t.Errorf("%s is not found beside the file", path)
	}
}

func TestFaultsOfDisksNameTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		"  - {size: 1g}":            `:3: a disk needs a path`,
		"  - {path: /a}":            `:3: a disk needs a size`,
		"  - {path: /a, size: 500}": `:3: size: 500 is less than the minimum`,
		"  - {path: /a, size: big}": `:3: size: "big" is not a size`,
		"  - {path: /a, sise: 1g}":  `:3: unknown key "sise"; did you mean size?`,
		"  - /a":                    `:3: a disk must hold "key: value" lines`,
		"  - {path: /a, size: 1g}\n  - {path: /a/, size: 2g}": `:2: disks: /a/ is listed twice`,
		"  - {path: /a, size: 1g}\ndata_dir: /a":              `:2: disks: /a is listed twice, or is data_dir`,
		"  - {path: covey.yaml, size: 1g}":                    `covey.yaml is a file, not a folder`,
		"  - {path: covey.yaml/cache, size: 1g}":              `lies below a file`,
	} {
		src := Source{Role: Role{Cluster: true}, File: writeFile(t, t.TempDir(), "covey.yaml", "origin: a\ndisks:\n"+text)}
		_, err := src.Load()
		if inFile, ok := errors.AsType[*FileError](err); !ok || inFile.Line == 0 || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func TestAChangeOfDisksTakesARestart(t *testing.T) {
	const text = "origin: a\ndisks: [{path: /mnt/a, size: 1g}]"
	old := mustLoad(t, text, nil)
	if _, needRestart := old.Reloaded(mustLoad(t, text, nil)); len(needRestart) > 0 {
		t.Errorf("the same file takes a restart for %q", needRestart)
	}
	merged, needRestart := old.Reloaded(mustLoad(t, strings.Replace(text, "1g", "2g", 1), nil))
	if !slices.Equal(merged.Disks, old.Disks) || !slices.Equal(needRestart, []string{"disks"}) {
		t.Errorf("got %v and %q", merged.Disks, needRestart)
	}
}
