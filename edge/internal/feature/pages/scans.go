package pages

import (
	"bufio"
	"bytes"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/feature/compression"
	"github.com/covey-cdn/covey/edge/internal/feature/pages/scan"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/lossy"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

const (
	maxQueuedScans = 512
	// maxCapturedBytes bounds the uncacheable documents that are being relayed or wait for their scan.
	maxCapturedBytes = 32 * maxCaptured
	// samplesPerSecond bounds the scans that no fill has caused, however many pages a site has.
	samplesPerSecond = 50
	// scanRest is how much longer the scanner rests than it works, which keeps it to a fifth of one core.
	scanRest = 4
	// maxCandidates is twice what a 103 holds. Past it, only critical objects are offered as hints.
	maxCandidates = 64
)

type syntax uint8

const (
	notScanned syntax = iota
	htmlSyntax
	cssSyntax
)

func syntaxOf(response httpcache.Fields) syntax {
	switch httpcache.MediaType(httpcache.Value(response, "Content-Type")) {
	case "text/html", "application/xhtml+xml":
		return htmlSyntax
	case "text/css":
		return cssSyntax
	}
	return notScanned
}

// versionOf is equal for responses that a scan would find the same in, or else 0.
func versionOf(scheme string, response httpcache.Fields) uint64 {
	validator := httpcache.StrongValidator(response)
	if names, _ := httpcache.VaryNames(response); validator == "" || names != "" {
		return 0
	}
	return placement.ID(scheme + " " + validator + " " + httpcache.Value(response, "Link"))
}

// A document is a response to scan: HTML or CSS.
type document struct {
	scheme, name string
	audience     api.Audience
	witness      uint64
	syntax       syntax
	coding       httpcache.Coding
	link         string
	body         []byte
}

func (d *document) describe(response httpcache.Fields) {
	d.syntax, d.link = syntaxOf(response), httpcache.Value(response, "Link")
	d.coding = httpcache.ParseCoding(httpcache.Value(response, "Content-Encoding"))
}

// A scanJob names a stored response, so that it keeps no evicted body alive, or holds one that was passed.
type scanJob struct {
	stored  store.Key
	version uint64
	passed  *document
	// withSheets asks for the document's stylesheets too, as far as they are cached here.
	withSheets bool
}

type scanned struct {
	at store.Time
	// version is that of the response when it was stored, and repeated is set once a hit has had it scanned again.
	version  uint64
	repeated bool
}

// scanQueue holds the work of an edge's one scanner. What does not fit is dropped.
type scanQueue struct {
	jobs     chan scanJob
	captured atomic.Int64
	samples  *rate.Limiter
	// queued tells by ID when a scan was last queued.
	queued        lossy.Table[scanned]
	verdicts      verdicts
	done, dropped prometheus.Counter
}

func newScanQueue(metrics prometheus.Registerer) *scanQueue {
	scans := promauto.With(metrics).NewCounterVec(prometheus.CounterOpts{
		Name: "covey_scans_total", Help: "Documents and stylesheets that were scanned for what they load, or dropped unscanned or unreported.",
	}, []string{"outcome"})
	return &scanQueue{
		jobs: make(chan scanJob, maxQueuedScans), samples: rate.NewLimiter(samplesPerSecond, samplesPerSecond),
		verdicts: verdicts{waiting: make(chan verdict, maxVerdicts), told: lossy.New[store.Time](1 << 12)},
		queued:   lossy.New[scanned](1 << 12),
		done:     scans.WithLabelValues("done"), dropped: scans.WithLabelValues("dropped"),
	}
}

// sample reports whether to scan a response that is no news in itself.
func (s *scanQueue) sample(id uint64, interval time.Duration, now store.Time) bool {
	last, known := s.queued.Get(id)
	return (!known || now.Sub(last.at) >= interval) && s.samples.Allow()
}

func (s *scanQueue) add(id uint64, job scanJob, now store.Time) bool {
	last, known := s.queued.Get(id)
	if !known || !job.withSheets {
		last.version = job.version
	}
	s.queued.Put(id, scanned{now, last.version, job.withSheets})
	select {
	case s.jobs <- job:
		return true
	default:
		s.drop(id)
		return false
	}
}

func (s *scanQueue) drop(id uint64) {
	s.forgetVersion(id)
	s.dropped.Inc()
}

// forgetVersion has an object scanned when it is next stored, even if it is unchanged.
func (s *scanQueue) forgetVersion(id uint64) {
	if last, known := s.queued.Get(id); known {
		last.version = 0
		s.queued.Put(id, last)
	}
}

func (s *scanQueue) admitCapture(size int64, memory *store.Store) bool {
	if s.captured.Add(size) <= maxCapturedBytes && memory.Reserve(size) {
		return true
	}
	s.captured.Add(-size)
	s.dropped.Inc()
	return false
}

func (s *scanQueue) releaseCapture(d *document, memory *store.Store) {
	s.captured.Add(-int64(cap(d.body)))
	memory.Release(int64(cap(d.body)))
}

func (v *Views) scanQueued() {
	go v.sendVerdicts()
	var rested time.Time
	for job := range wait.Items(v.life, v.scans.jobs) {
		// It rests only when there is more to do, which spares a quiet edge a timer for each scan.
		if left := time.Until(rested); left > 0 && wait.For(v.life, left) != nil {
			return
		}
		worked := v.runScan(job)
		rested = time.Now().Add(scanRest * worked)
	}
}

// runScan returns how long the scan itself took.
func (v *Views) runScan(job scanJob) time.Duration {
	scans, doc := v.scans, job.passed
	if doc != nil {
		defer scans.releaseCapture(doc, v.store)
	} else {
		entry := v.store.Peek(job.stored)
		defer entry.Release()
		doc = storedDocument(entry)
	}
	if doc == nil {
		scans.forgetVersion(placement.ID(job.stored.Name))
		return 0
	}
	began := time.Now()
	found, sheets := outline(v.settings.Load(), doc)
	worked := time.Since(began)
	if v.cluster.Link.Learn(found) != nil {
		scans.drop(found.Object)
		return worked
	}
	scans.done.Inc()
	for _, name := range sheets {
		if id, now := placement.ID(name), store.Now(); job.withSheets && v.store.Holdings.Has(id) && v.dueForRescan(id, now) {
			variants := v.store.LoadVariants(name)
			if len(variants) > 0 {
				scans.add(id, scanJob{stored: variants[0].Key, withSheets: true}, now)
			}
			variants.Release()
		}
	}
	return worked
}

// storedDocument returns nil for an entry that has nothing to teach.
func storedDocument(entry *store.Entry) *document {
	if entry == nil || entry.Has(store.Sliced) {
		return nil
	}
	doc := &document{name: entry.Name}
	doc.scheme, _ = store.SplitVariant(entry.Variant)
	if doc.audience, doc.witness = storedAudience(entry); doc.audience == api.Audience_AUDIENCE_UNSPECIFIED {
		return nil
	}
	if entry.Status == http.StatusOK {
		doc.describe(entry.Head)
		doc.body = entry.Body
	}
	return doc
}

// outline returns what a document refers to within our sites, and the names of its critical stylesheets.
func outline(s *request.Settings, doc *document) (found *api.LearnRequest, sheets []string) {
	found = &api.LearnRequest{Object: placement.ID(doc.name), Audience: doc.audience, Witness: doc.witness, Secure: doc.scheme == "https"}
	for _, ref := range doc.refs() {
		name, site := s.NameOf(ref.URL)
		if site == nil || name == doc.name {
			continue
		}
		id := placement.ID(name)
		found.References = append(found.References, id)
		// A stylesheet names many images that this page does not show.
		if (ref.Critical || doc.syntax == htmlSyntax) && strings.HasPrefix(ref.URL, doc.scheme+":") {
			found.Assets = append(found.Assets, &api.Asset{Name: name, Cors: ref.CORS()})
		}
		if ref.Critical || ref.Minor && len(found.Hints) < maxCandidates {
			found.Hints = append(found.Hints, &api.Hint{Object: id, Link: ref.Preload(), Destination: string(ref.As), Minor: ref.Minor})
		}
		if ref.Critical && ref.As == scan.Style {
			sheets = append(sheets, name)
		}
	}
	found.References = append(found.References, doc.fragments(s)...)
	return found, sheets
}

// fragments returns the IDs of what a document includes by ESI. A browser never asks for those.
func (d *document) fragments(s *request.Settings) (ids []uint64) {
	host, _, _ := strings.Cut(d.name, "/")
	if site := s.Sites.Site(host); site == nil || !site.ESI || d.syntax != htmlSyntax {
		return nil
	}
	for _, url := range scan.Includes(d.name, d.body, d.coding) {
		if name, site := s.NameOf(url); site != nil && name != d.name {
			ids = append(ids, placement.ID(name))
		}
	}
	return ids
}

func (d *document) refs() []scan.Ref {
	base, err := url.Parse(d.scheme + "://" + d.name)
	if err != nil || d.syntax == notScanned {
		return nil
	}
	scanner := scan.New(base)
	scanner.Link(d.link)
	decoded, err := compression.Decode(bytes.NewReader(d.body), d.coding)
	if err != nil {
		return scanner.Refs()
	}
	defer decoded.Close()
	text := bufio.NewReader(decoded)
	switch start, _ := text.Peek(text.Size()); {
	case bytes.IndexByte(start, 0) >= 0: // It is binary, or in an encoding that the scanner cannot read.
	case d.syntax == htmlSyntax:
		scanner.HTML(text)
	default:
		scanner.CSS(text)
	}
	return scanner.Refs()
}
