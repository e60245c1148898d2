package pageset

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/covey-cdn/covey/loadgen/internal/accesslog"
	"github.com/covey-cdn/covey/loadgen/internal/capture"
	"github.com/covey-cdn/covey/loadgen/internal/input"
)

// maxCaptureBytes is the limit of a HAR file or Lighthouse report, which is
// held in memory whole.
const maxCaptureBytes = 512 << 20

// Source says what to import.
type Source struct {
	// Paths are files, folders, or "-" for Stdin.
	Paths []string
	Stdin io.Reader
	// Hosts are the names of the site, for log lines that name none: first the
	// one to use, then its aliases. By default the Referers tell.
	Hosts []string
	// Fields maps a field (time, client, method, host, url, query, status, size,
	// referer or type) to its name in a JSON or W3C log, where that is unusual.
	Fields map[string]string
	// Note, if set, is told in a line each what was left out or assumed.
	Note func(string)
}

func (s Source) notef(format string, args ...any) {
	if s.Note != nil {
		s.Note(fmt.Sprintf(format, args...))
	}
}

// Import makes one page set of HAR files, Lighthouse reports, access logs and
// page sets, each plain or compressed and known by its content. Pages keep their
// order; those from logs come last, most viewed first.
func Import(source Source) (*Set, error) {
	im := &importer{source: source, set: new(Set), log: newLogReader(source)}
	if err := eachFile(source, im.file); err != nil {
		return nil, err
	}
	if log := im.log.finish(im.log.joinParts); log != nil {
		log.keepStrays()
		if err := im.set.merge(log.Set); err != nil {
			return nil, err
		}
	}
	if im.unusable > 0 {
		source.notef("left out %s of %s captured requests: %s", humanize.Comma(im.unusable), humanize.Comma(im.captured), notUsable)
	}
	if len(im.set.Pages) == 0 {
		return nil, fmt.Errorf("%s: no pages, since there is no successful GET of an http or https URL", describe(source.Paths))
	}
	for i := range im.set.Pages {
		if page := &im.set.Pages[i]; page.Rank == 0 || im.files > 1 {
			page.Rank = i + 1
		}
	}
	return im.set, nil
}

type importer struct {
	source             Source
	set                *Set
	log                *logReader
	files              int
	captured, unusable int64
}

func (im *importer) file(f file) error {
	im.files++
	switch f.format {
	case formatPageSet:
		return im.set.readLines(f.text, f.name)
	case formatCapture:
		return im.capture(f)
	default:
		return im.log.read(f)
	}
}

func (im *importer) capture(f file) error {
	tooLarge := fmt.Errorf("%s: larger than the limit of %s for a HAR file or Lighthouse report; export it without content",
		f.name, humanize.IBytes(maxCaptureBytes))
	if f.size > maxCaptureBytes {
		return tooLarge
	}
	data, err := io.ReadAll(io.LimitReader(f.text, maxCaptureBytes+1))
	if err != nil {
		return unreadable{fmt.Errorf("%s: %w", f.name, err)}
	}
	if len(data) > maxCaptureBytes {
		return tooLarge
	}
	data, escaped := input.EscapeInvalid(data)
	loads, err := capture.Parse(bytes.TrimRight(data, input.DOSEndOfFile))
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		line := 1 + bytes.Count(data[:min(syntax.Offset, int64(len(data)))], []byte("\n"))
		return unreadable{fmt.Errorf("%s:%d: invalid JSON: %w", f.name, line, err)}
	}
	if err != nil {
		return unreadable{fmt.Errorf("%s: %w", f.name, plainJSONError(err))}
	}
	if escaped {
		im.source.notef("%s: %s", f.name, notUTF8)
	}
	for _, load := range loads {
		if err := im.addLoad(load); err != nil {
			return fmt.Errorf("%s: %w", f.name, err)
		}
	}
	return nil
}

func (im *importer) addLoad(load capture.Load) error {
	var objects []Object
	all := load.Requests
	load.Requests = nil
	for _, r := range all {
		name, err := nameOf(r.URL)
		if err != nil || !usable(r.Method, r.Status) || r.Size > maxObjectSize {
			continue
		}
		// What came from the browser's cache was often recorded without a size.
		if index, known := im.set.Find(name); known && im.set.Objects[index].Size == 0 {
			im.set.Objects[index].Size = r.Size
		}
		r.URL = withoutSecrets(r.URL)
		load.Requests = append(load.Requests, r)
		objects = append(objects, Object{URL: r.URL, Size: r.Size, Type: r.Kind, MS: r.MS, Uncacheable: r.Uncacheable})
	}
	im.captured += int64(len(all))
	im.unusable += int64(len(all) - len(objects))
	if len(objects) == 0 {
		return nil
	}
	return im.set.Add(Page{URL: load.Page()}, objects)
}

const notUTF8 = "some bytes are not UTF-8, and are kept as escapes such as %E9"

const notUsable = "not a successful GET of an http or https URL"

// usable reports whether a request was for something that a cache could hold.
// The method may be unknown.
func usable(method string, status int) bool {
	switch status {
	case http.StatusOK, http.StatusNonAuthoritativeInfo, http.StatusPartialContent, http.StatusNotModified:
		return method == "" || strings.EqualFold(strings.TrimSpace(method), http.MethodGet)
	}
	return false
}

// withoutSecrets drops a URL's user, password and fragment, which no cache
// sees and which often hold tokens.
func withoutSecrets(address string) string {
	address, _, _ = strings.Cut(address, "#")
	if !strings.Contains(address, "@") {
		return address
	}
	if u, err := url.Parse(escapeTarget(address)); err == nil && u.User != nil {
		u.User = nil
		return u.String()
	}
	return address
}

// merge adds the pages of another set.
func (s *Set) merge(other *Set) error {
	var objects []Object
	for _, page := range other.Pages {
		objects = objects[:0]
		for _, index := range page.Objects {
			objects = append(objects, other.Objects[index])
		}
		if err := s.Add(page, objects); err != nil {
			return err
		}
	}
	return nil
}

type format int

const (
	formatLog format = iota
	formatPageSet
	formatCapture
)

var lighthouseKeys = []string{"lighthouseVersion", "lighthouseResult", "audits", "steps"}

// detect tells the format from the first keys, if the text is JSON at all.
// Mapped says that the user has named a log's fields.
func detect(text *bufio.Reader, mapped bool) (format, error) {
	head, err := input.Head(text, text.Size())
	if err != nil {
		return 0, err
	}
	head = bytes.TrimSpace(head)
	if rest, array := bytes.CutPrefix(head, []byte("[")); array && bytes.HasPrefix(bytes.TrimSpace(rest), []byte("{")) {
		return formatCapture, nil
	}
	if !bytes.HasPrefix(head, []byte("{")) {
		return formatLog, nil
	}
	keys, logged := map[string]bool{}, mapped
	decoder := json.NewDecoder(bytes.NewReader(head))
	_, err = decoder.Token()
	for err == nil && decoder.More() {
		token, _ := decoder.Token()
		key, _ := token.(string)
		keys[key] = true
		value := bytes.TrimLeft(head[decoder.InputOffset():], ": \t\r\n")
		// A HAR file's log is an object, and Docker's a string.
		if key == "log" && !bytes.HasPrefix(value, []byte(`"`)) || slices.Contains(lighthouseKeys, key) {
			return formatCapture, nil
		}
		logged = logged || accesslog.IsField(key)
		err = decoder.Decode(new(json.RawMessage))
	}
	switch {
	case keys["objects"]:
		return formatPageSet, nil
	case keys["page"] && !logged:
		return formatPageSet, nil
	case logged || bytes.Contains(head, []byte("}\n{")) || bytes.Contains(head, []byte("}\r\n{")):
		return formatLog, nil
	}
	return formatCapture, nil
}
