// Package edge is the caching server. It accepts clients' requests, answers them from its store, from the edge
// that holds the object or from the origin, and keeps what may be shared.
//
// The path of a request is in path.go.
package edge

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"
	"google.golang.org/grpc"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/edge/internal/cluster"
	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/cluster/shield"
	"github.com/covey-cdn/covey/edge/internal/cluster/spare"
	"github.com/covey-cdn/covey/edge/internal/feature/apppurge"
	"github.com/covey-cdn/covey/edge/internal/feature/compression"
	"github.com/covey-cdn/covey/edge/internal/feature/esi"
	"github.com/covey-cdn/covey/edge/internal/feature/pages"
	"github.com/covey-cdn/covey/edge/internal/feature/table"
	"github.com/covey-cdn/covey/edge/internal/feature/tail"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/fetch/refresh"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/serve/accesslog"
	"github.com/covey-cdn/covey/edge/internal/serve/listener"
	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/edge/internal/storage/sliced"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/identity"
	"github.com/covey-cdn/covey/internal/lossy"
	"github.com/covey-cdn/covey/internal/survey"
	"github.com/covey-cdn/covey/internal/top"
)

// Edge is a running caching server.
type Edge struct {
	surveyHandle

	// cfg is what the edge started with. What a reload can change is in settings.
	cfg      *config.Config
	settings atomic.Pointer[request.Settings]
	log      *slog.Logger

	// cacheName is the edge's name in Cache-Status, and pseudonym its name in CDN-Loop.
	cacheName, pseudonym string

	store   *store.Store
	hasDisk bool
	fills   *fill.Table
	parked  *fill.Parked
	// uncacheable says until when a key's requests need not wait for each other, since its response was not shared.
	uncacheable lossy.Table[store.Time]
	unstored    unstored
	// unadmitted has the sizes of the objects that were last relayed, and not stored.
	unadmitted lossy.Table[int64]
	origins    *origin.Client
	peers      *peer.Client
	cluster    *cluster.Node
	shields    *shield.Shields // nil without regions

	// Each of these has state of its own, and knows nothing of the others.
	pages     *pages.Views
	spares    *spare.Copies
	refreshes *refresh.Planner
	slicer    *sliced.Slicer
	tables    *table.Tables
	codec     *compression.Codec
	purges    *apppurge.Batcher
	esi       *esi.Assembler

	public, private *listener.Server
	certs           certificates

	metrics    *requestMetrics
	top        *top.Counter
	observer   observer
	tail       *tail.Service
	accessLog  *accesslog.Log // nil unless asked for
	failureLog *rate.Limiter
	unlogged   atomic.Int64

	description description
	explainer   explainer

	// life ends when the edge closes, and with it the work that outlasts a request.
	life              context.Context
	end               context.CancelFunc
	serving, draining atomic.Bool
	closing           sync.Once

	reloading   sync.Mutex
	stopProbing context.CancelFunc
	rates       rateTable
}

// transitRoom is left for the pooled buffers through which responses pass, which are not counted one by one.
// A few pages on their way take the least, however small the cache.
func transitRoom(memory int64) int64 {
	const least, most = 4 << 20, 16 << 20
	return min(max(memory/32, least), memory/20, most)
}

// Addrs are the addresses that an edge has bound. One that it does not listen on is empty.
type Addrs struct {
	// HTTP serves cleartext HTTP/1.1 and HTTP/2. TLS serves both over TLS, and HTTP/3 on UDP.
	HTTP, TLS string
	// Peer and Gossip are for the other nodes of the cluster.
	Peer, Gossip string
	// Region is for other regions.
	Region string
	// DNS is the edge's own responder.
	DNS string
}

// Start binds an edge's addresses, joins its cluster and begins to serve. ctx bounds the start only: the edge
// runs until Drain or Close. It keeps cfg, which must not change afterwards.
func Start(ctx context.Context, cfg *config.Config, log *slog.Logger, metrics prometheus.Registerer) (*Edge, error) {
	e := &Edge{cfg: cfg, log: log, unstored: newUnstored(), hasDisk: len(cfg.Devices()) > 0, pseudonym: "covey-" + strings.ToLower(rand.Text()[:10])}
	e.life, e.end = context.WithCancel(context.WithoutCancel(ctx))
	e.certs.edge, e.observer.edge, e.explainer.edge = e, e, e
	e.failureLog = rate.NewLimiter(5, 50)
	if err := e.start(ctx, metrics); err != nil {
		return nil, errors.Join(err, e.Close())
	}
	return e, nil
}

func (e *Edge) start(ctx context.Context, metrics prometheus.Registerer) error {
	cfg := e.cfg
	id, err := identity.Of(cfg)
	if err != nil {
		return err
	}
	e.peers = peer.NewClient(id.ClientTLS(), cfg.PeerTimeout)
	e.origins = origin.NewClient(origin.Options{
		IdleConnections: cfg.OriginPool, MaxHeaderBytes: int64(cfg.MaxHeaderSize), Log: e.log, Metrics: metrics,
	})
	e.parked = fill.NewParked(cfg.MaxFills)
	e.top = top.NewCounter(int64(cfg.Memory), &siteSizes{edge: e})
	if err := e.Reload(cfg); err != nil {
		return err
	}
	e.metrics = newRequestMetrics(metrics, cfg.Region != "")
	e.description.metrics, e.description.origins = e.metrics, e.origins
	if cfg.AccessLog != "" {
		if e.accessLog, err = accesslog.Open(cfg.AccessLog, e.log, metrics); err != nil {
			return err
		}
	}
	if err := e.listen(id, metrics); err != nil {
		return err
	}
	e.refreshes = refresh.NewPlanner(&e.settings, backgroundFetcher{e}, int64(cfg.Memory)/8, metrics)
	if e.store, err = e.openStore(metrics); err != nil {
		return err
	}
	e.uncacheable, e.unadmitted = lossy.New[store.Time](1<<14), lossy.New[int64](int(min(cfg.Memory>>13, 1<<20)))
	e.store.Reserve(transitRoom(int64(cfg.Memory)) + e.unadmitted.Bytes() + e.top.Bytes())
	if metrics != nil {
		metrics.MustRegister(e.top)
	}
	go e.top.Run(e.life)
	e.rates.reserve(e.store)
	e.tail = tail.New(e.store, appendTailLine)
	e.esi = esi.New(e.store, int64(cfg.Memory), fragmentCache{e})
	e.reserveAssembly()
	e.fills = fill.NewTable(e.store, cfg.MaxFills, metrics)
	e.slicer = sliced.New(e.store, e.fills, e.parked, sliceOrigin{&attempt{edge: e}}, int64(cfg.SliceSize), store.MaxWhole(int64(cfg.Memory)))
	e.codec = compression.New(e.life, e.store, store.MaxWhole(int64(cfg.Memory)), metrics)
	e.tables = table.New(e.life, e.store, store.MaxWhole(int64(cfg.Memory)), e.loadTable, e.log)
	e.pages = pages.New(e.life, cfg, &e.settings, e.store, backgroundFetcher{e}, metrics)
	if cfg.Region != "" {
		e.shields = shield.New(e.life, e.log, metrics)
	}
	e.cluster, err = cluster.Start(ctx, cfg, cluster.Options{
		Store: e.store, Identity: id, PeerAddr: e.peerAddr(), Describe: e.description.describe, NameOf: e.explainer.nameOf,
		ForVisit: e.pages.Pull.ForVisit, Prefetch: e.pages.Pull.Prefetch, Recalled: e.pages.Pull.Recalled, WhyUncached: e.explainer.whyUncached,
		RoutesOf: e.explainer.routesOf, ChangeTable: e.tables.Apply, ExplainQuery: e.explainer.explainQuery, Services: e.registerServices, Log: e.log, Metrics: metrics,
		RegionServices: func(r grpc.ServiceRegistrar) {
			e.certs.registerACME(r)
			e.shields.Register(r)
		},
	})
	if err != nil {
		return err
	}
	e.surveyHandle = survey.NewHandle(e.cluster.Edges)
	e.purges = apppurge.NewBatcher(e.recordPurges)
	e.cacheName = request.CachePrefix + e.cluster.ID()
	e.spares = spare.Start(e.life, e.store, e.cluster, store.MaxWhole(int64(cfg.Memory)), metrics)
	e.pages.Start(e.cluster, e.spares)
	shieldSide{e}.start()
	e.refreshes.Start(e.life, e.store, e.cluster) // Its fetches need all that a request does.
	if err := e.certs.keep(id); err != nil {
		return err
	}
	e.certs.acme.Register(metrics)
	e.serve()
	e.serving.Store(true)
	return nil
}

// ID returns the edge's stable name.
func (e *Edge) ID() string { return e.cluster.ID() }

// Addrs returns the bound addresses.
func (e *Edge) Addrs() Addrs {
	return Addrs{
		HTTP: e.public.PlainAddr(), TLS: e.public.TLSAddr(), Peer: e.peerAddr(), Gossip: e.cluster.GossipAddr(),
		Region: e.cluster.World.Addr(), DNS: e.cluster.Steering.Addr(),
	}
}

// DrainRegion takes a region out of DNS, or puts it back.
func (e *Edge) DrainRegion(ctx context.Context, in *api.DrainRequest) (*api.DrainResponse, error) {
	return e.cluster.Steering.Drain(ctx, in)
}

// Ready reports whether a load balancer should send the edge requests.
func (e *Edge) Ready() bool { return !e.draining.Load() && e.cluster.Ready() }

// Drain turns readiness off, hands the edge's pages to others, lets requests under way finish and closes the
// edge. Whatever remains when ctx ends is cut off.
func (e *Edge) Drain(ctx context.Context) error {
	e.withdraw(ctx)
	err := e.stopListening(ctx)
	e.cluster.Writes.AwaitPredecessor(ctx)
	e.cluster.Leave(ctx)
	return errors.Join(err, e.Close())
}

// withdraw serves on, until the cluster and the balancers have turned to other edges.
func (e *Edge) withdraw(ctx context.Context) {
	e.draining.Store(true)
	noticed := time.After(e.cfg.DrainDelay)
	e.cluster.Drain(ctx)
	select {
	case <-noticed:
	case <-ctx.Done():
	}
}

// Close stops the edge at once. To clients and to the cluster it looks like a crash.
func (e *Edge) Close() error {
	var err error
	e.closing.Do(func() {
		e.draining.Store(true)
		ended, end := context.WithCancel(context.Background())
		end()
		// Clients are cut off first, so that none is told that the origin failed.
		_ = e.stopListening(ended)
		e.end()
		if e.cluster != nil {
			e.cluster.Close()
		}
		if e.origins != nil {
			e.parked.Close()
			e.origins.Close()
			e.peers.Close()
		}
		if e.accessLog != nil {
			e.accessLog.Close()
		}
		if e.store != nil {
			err = e.store.Close()
			e.store.Empty()
		}
	})
	return err
}

// CheckDisk tells whether Start would refuse a folder of the disk tier as busy, newer or not Covey's. It changes
// nothing, so a process can ask before anything else writes to the data folder.
func CheckDisk(cfg *config.Config) error {
	for _, device := range devices(cfg) {
		if err := disk.Check(device.Dir); err != nil {
			return err
		}
	}
	return nil
}

func devices(cfg *config.Config) (all []store.Device) {
	for _, d := range cfg.Devices() {
		all = append(all, store.Device{Dir: filepath.Join(d.Path, "cache"), Bytes: int64(d.Size)})
	}
	return all
}

func (e *Edge) openStore(metrics prometheus.Registerer) (*store.Store, error) {
	return store.Open(store.Config{
		Devices: devices(e.cfg),
		Memory:  int64(e.cfg.Memory), Eviction: e.cfg.Eviction, MaxVariants: e.cfg.MaxVariants,
		Objects: e.cfg.CapacityObjects, BodyBytes: e.cfg.CapacityBodyBytes,
		EvictionOptions: eviction.Options{
			RequestBytes: int64(e.cfg.RequestCost), HopPrice: e.cfg.HopCost,
			GTSFDWeights: [3]float64(e.cfg.GTSFDWeights), GTSFDAgeing: e.cfg.GTSFDAgeing,
			GenerationSplit: e.cfg.GenerationSplit, GenerationHistory: e.cfg.GenerationHistory,
		},
		// A peer whose lease has run out hands out no copies. The minute is for those on their way.
		PeerLag:    cmp.Or(e.cfg.PurgeLease, time.Hour) + time.Minute,
		MemoryOnly: table.IsCopy, Refetch: e.refreshes.Refetch, Log: e.log, Metrics: metrics,
	})
}

// Reload applies cfg's sites, routes, rules and trusted proxies to the requests that begin from now on. Connections and
// the cache stay, and the access log is reopened. If it fails, nothing has changed.
func (e *Edge) Reload(cfg *config.Config) error {
	e.reloading.Lock()
	defer e.reloading.Unlock()
	next := &request.Settings{Sites: cfg.Matcher(), TrustedProxies: cfg.TrustedProxies, ProxyProtocol: cfg.ProxyProtocol, Pseudonym: e.pseudonym}
	pools, err := e.prepareRoutes(next)
	if err != nil {
		return err
	}
	if len(next.Routes) == 0 {
		return errors.New("no origin: set origin, or list sites in the configuration file")
	}
	if err := e.certs.reload(cfg); err != nil {
		return err
	}
	if e.cluster != nil {
		if err := e.cluster.Steering.Reload(cfg); err != nil {
			return err
		}
	}

	next.Counts = e.top.SetSites(next.Sites.Sites())
	if e.settings.Swap(next) != nil {
		e.stopProbing()
	}
	var probing context.Context
	probing, e.stopProbing = context.WithCancel(e.life)
	e.origins.Watch(probing, pools)
	e.rates.reserve(e.store)
	e.reserveAssembly()
	e.description.settings.Store(cfg)
	if e.cluster != nil {
		e.cluster.World.Reload(cfg)
	}
	if e.accessLog != nil {
		e.accessLog.Reopen()
	}
	return nil
}
