package pageset

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func partLine(client, status, size int, more string) string {
	return fmt.Sprintf(`192.0.2.%d - - [10/Oct/2025:13:55:30 +0000] "GET /a.pak HTTP/1.1" %d %d "-" "-" %s`+"\n", client, status, size, more)
}

func TestPartsAreHitsOnlyOnThemselves(t *testing.T) {
	jsonPart := func(field string) string {
		return `{"time":"2025-10-10T13:55:30Z","path":"/a.pak","status":206,"bytes":100,` + field + "}\n"
	}
	const cloudFront = "#Fields: date time cs-uri-stem sc-status sc-bytes sc-range-start sc-range-end\n"
	for name, c := range map[string]struct {
		log     string
		objects []int32
		warns   bool
	}{
		"ranges":          {partLine(1, 206, 100, `"bytes=0-99"`) + partLine(1, 206, 100, `"bytes=100-199"`) + partLine(2, 206, 100, `"bytes 0-99/200"`), []int32{0, 1, 0}, false},
		"JSON":            {jsonPart(`"http_range":"bytes=0-99"`) + jsonPart(`"range":"bytes=100-"`) + jsonPart(`"content_range":"bytes 100-199/200"`), []int32{0, 1, 1}, false},
		"CloudFront":      {cloudFront + "2025-10-10 13:55:30 /a.pak 206 100 0 99\n2025-10-10 13:55:30 /a.pak 206 100 100 199\n", []int32{0, 1}, false},
		"all of it":       {partLine(1, 200, 777, "") + partLine(2, 206, 777, `"bytes=0-"`) + partLine(3, 206, 777, ""), []int32{0, 0, 0}, false},
		"round chunks":    {partLine(1, 206, 4096, "") + partLine(2, 206, 4096, ""), []int32{0, 1}, true},
		"repeated chunks": {partLine(1, 206, 777, "") + partLine(1, 206, 777, "") + partLine(2, 206, 777, ""), []int32{0, 1, 2}, true},
		"segments":        {partLine(1, 206, 777, "") + partLine(1, 206, 778, "") + partLine(2, 206, 777, ""), []int32{0, 1, 0}, true},
	} {
		var notes []string
		log, err := LoadLog(fromText(c.log, &notes))
		if err != nil {
			t.Fatal(err)
		}
		var objects []int32
		for _, request := range log.Requests {
			objects = append(objects, request.Object)
		}
		if !slices.Equal(objects, c.objects) || strings.Contains(fmt.Sprint(notes), "log the Range header") != c.warns {
			t.Errorf("%s: the requests are for objects %v, want %v; notes: %q", name, objects, c.objects, notes)
		}
	}
}

func TestImportJoinsParts(t *testing.T) {
	set, err := Import(fromText(partLine(1, 206, 100, `"bytes=0-99"`)+partLine(1, 206, 100, `"bytes=100-199"`), new([]string)))
	if err != nil || len(set.Objects) != 1 || set.Objects[0].Size != 200 {
		t.Errorf("got %+v, %v; want one object of 200 bytes", set, err)
	}
}
