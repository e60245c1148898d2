// Package config holds a node's settings, reads them from flags, COVEY_*
// variables and a YAML file, and matches requests to sites and rules.
//
// The struct tags are the one table of settings. A field tagged key:"tls_listen"
// is that key in the file, the flag --tls-listen and the variable
// COVEY_TLS_LISTEN; its other tags are explained in setting.go.
package config

import (
	"net/netip"
	"time"
)

// Config is every setting of one node. Start from Default: the zero value is
// not usable.
type Config struct {
	Node
	Cluster
	World
	Listeners
	Cache
	Limits
	Coordinator

	// SiteOptions are the options of the Origin site, and where every other
	// site's options start from.
	SiteOptions `role:"edge" reload:"yes"`

	Origin []Origin `key:"origin" role:"edge" reload:"yes" help:"origin for every host name that no site claims; several fail over in order"`
	Sites  []Site   `key:"sites" reload:"yes"`
	// Rules apply to every site, after its own.
	Rules []Rule `key:"rules" reload:"yes"`
	// Routes do too.
	Routes []Route `key:"routes" reload:"yes"`
}

// Node is what every role has.
type Node struct {
	ID             string `key:"id" check:"token" help:"stable name of this node (default: from the host name and address)"`
	DataDir        string `key:"data_dir" check:"file" help:"folder for the disk tier, purge log, learned pages and ACME certificates"`
	Admin          string `key:"admin" default:"127.0.0.1:9080" check:"address" help:"address of health checks, metrics, the JSON API and the dashboard"`
	AdminToken     Secret `key:"admin_token" help:"bearer token of the admin API; needed off loopback"`
	AdminTokenFile string `key:"admin_token_file" check:"file" help:"file that holds the admin token"`
	// AdminHosts guards against DNS rebinding, so it matters most without a token.
	AdminHosts   []string      `key:"admin_hosts" help:"host names that the admin port answers to, besides localhost and IP addresses"`
	WatchConfig  bool          `key:"watch_config" help:"reload when the configuration file changes, as on SIGHUP"`
	Pprof        bool          `key:"pprof" help:"serve Go's profiles on the admin port, under /debug/pprof/"`
	LogLevel     string        `key:"log_level" default:"info" oneof:"debug,info,warn,error" reload:"yes" help:"least severe level that is logged"`
	LogFormat    string        `key:"log_format" default:"text" oneof:"text,json" help:"format of the log on standard error"`
	DrainDelay   time.Duration `key:"drain_delay" default:"0s" role:"edge" help:"how long to keep serving after readiness turns off, for load balancers to notice"`
	DrainTimeout time.Duration `key:"drain_timeout" default:"20s" check:"positive" help:"deadline for finishing requests and handing over objects at shutdown"`
}

// Cluster is how a node finds and trusts the others.
type Cluster struct {
	ClusterName string   `key:"cluster_name" default:"covey" check:"token" role:"cluster" help:"nodes with different cluster names never merge"`
	Gossip      string   `key:"gossip" default:"127.0.0.1:7946" check:"address" role:"cluster" help:"address of membership gossip, TCP and UDP"`
	Join        []string `key:"join" check:"seed" role:"cluster" help:"gossip addresses or DNS names of any other nodes"`
	Advertise   string   `key:"advertise" check:"host" role:"cluster" help:"IP address at which other nodes reach this one (default: the gossip address)"`
	GRPCListen  string   `key:"grpc_listen" check:"address" role:"cluster" help:"address of the cluster's gRPC (default: a free port on the gossip host)"`
	PeerListen  string   `key:"peer_listen" check:"address" role:"edge,cluster" help:"address for other edges' requests (default: a free port on the gossip host)"`
	Secret      Secret   `key:"secret" help:"cluster secret, for encrypted gossip and mutual TLS; needed off loopback and with regions"`
	SecretFile  string   `key:"secret_file" check:"file" help:"file that holds the cluster secret"`

	AcceptSecret     Secret `key:"accept_secret" help:"a second secret that other nodes may use, while the cluster secret is being changed"`
	AcceptSecretFile string `key:"accept_secret_file" check:"file" help:"file that holds accept_secret"`

	LocateTimeout time.Duration `key:"locate_timeout" default:"250ms" check:"positive" role:"edge,cluster" help:"how long a request waits for the coordinator before hashing picks the edge"`
	PeerTimeout   time.Duration `key:"peer_timeout" default:"1s" check:"positive" role:"edge,cluster" help:"how long a silent peer is waited for before it is bypassed"`
	PurgeLease    time.Duration `key:"purge_lease" default:"5m" role:"edge" help:"longest that an edge cut off from the coordinator or from a region serves a copy unvalidated; 0 is no bound"`
	WarmUp        time.Duration `key:"warm_up" default:"30s" role:"cluster" help:"time over which a new edge takes on its share of the load"`

	// Detour, if set, turns the node's gRPC and peer addresses into those that it
	// announces. It has no key: a benchmark sets it, to delay the cluster's links.
	Detour func(addr string) string `json:"-"`
}

// World is the regions of a CDN, and the node's place among them.
type World struct {
	Regions       []Region      `key:"regions" reload:"yes"`
	Region        string        `key:"region" help:"which of the regions this node is in"`
	RegionListen  string        `key:"region_listen" check:"address" help:"address for other regions' calls, which the region's addresses lead to"`
	RegionTimeout time.Duration `key:"region_timeout" default:"3s" check:"positive" help:"how long a silent region is waited for before it is taken to be down"`
	GeoIP         string        `key:"geoip" check:"file" reload:"yes" help:"database in MaxMind's format, by which DNS finds a visitor's nearest region"`
}

// Listeners is what an edge shows to clients.
type Listeners struct {
	Listen         string         `key:"listen" default:"127.0.0.1:8080" check:"address" role:"edge" help:"address of cleartext HTTP/1.1 and HTTP/2"`
	TLSListen      string         `key:"tls_listen" check:"address" role:"edge" help:"address of HTTP/1.1 and HTTP/2 over TLS, and of HTTP/3 on UDP"`
	TLSCert        string         `key:"tls_cert" check:"file" role:"edge" reload:"yes" help:"PEM certificate chain (default: self-signed)"`
	TLSKey         string         `key:"tls_key" check:"file" role:"edge" reload:"yes" help:"PEM private key of tls_cert"`
	HTTPServer     string         `key:"http_server" default:"covey" oneof:"covey,stock" role:"edge" help:"server of HTTP/1.1 and HTTP/2: stock is Go's own, at several times the CPU per hit"`
	HTTP3          bool           `key:"http3" default:"true" role:"edge" help:"serve and announce HTTP/3 on tls_listen"`
	PublicAddress  string         `key:"public_address" check:"address" role:"edge" help:"host:port at which browsers reach tls_listen, for Alt-Svc and DNS steering"`
	TrustedProxies []netip.Prefix `key:"trusted_proxies" role:"edge" reload:"yes" help:"addresses or networks whose forwarding headers are believed"`
	ProxyProtocol  bool           `key:"proxy_protocol" role:"edge" reload:"yes" help:"take the client's address from a PROXY protocol header that one of trusted_proxies sends"`
	Plans          bool           `key:"plans" role:"edge" help:"tell clients which edge holds each object, at /.well-known/covey/plan"`
	AccessLog      string         `key:"access_log" check:"file" role:"edge" help:"file for the access log, reopened on SIGHUP; - is standard output"`

	ACME          bool   `key:"acme" role:"edge" help:"get certificates for the sites' hosts by ACME, accepting the authority's terms"`
	ACMEEmail     string `key:"acme_email" role:"edge" help:"contact address of the ACME account"`
	ACMEDirectory string `key:"acme_directory" default:"https://acme-v02.api.letsencrypt.org/directory" role:"edge" help:"directory URL of the ACME authority"`
	ACMECA        string `key:"acme_ca" check:"file" role:"edge" help:"PEM file of roots to trust for acme_directory (default: the system's)"`
}

// Cache is how much an edge keeps, and what it gives up first.
type Cache struct {
	Memory Size `key:"memory" default:"256MiB" check:"positive" role:"edge" help:"memory for cached objects, tables and buffers"`
	Disk   Size `key:"disk" default:"10GiB" role:"edge" help:"size of the disk tier in data_dir; 0 turns it off"`
	// Disks are further devices of the disk tier.
	Disks     []Device `key:"disks" role:"edge"`
	SliceSize Size     `key:"slice_size" default:"1MiB" check:"positive" role:"edge" help:"large objects are fetched and stored in slices of this size"`
	Eviction  string   `key:"eviction" role:"edge" help:"eviction policy (default: the pair-aware one)"`

	RequestCost Size    `key:"request_cost" default:"64KiB" role:"edge" help:"what an origin request costs besides its bytes: more keeps more small objects, 0 saves the most bytes"`
	HopCost     float64 `key:"hop_cost" default:"0.05" check:"share" role:"edge,cluster" help:"what a hop costs as a share of a miss: more keeps more spare copies, 0 none"`

	// These count capacity as the simulator does, unless 0. They have no key:
	// only the demo, to be comparable with it, sets them.
	CapacityObjects   int64
	CapacityBodyBytes int64

	GTSFDWeights      []float64 `key:"gtsfd_weights" default:"1,1,1" role:"edge" help:"gtsfd's weights of size, request count and fetch cost"`
	GTSFDAgeing       bool      `key:"gtsfd_ageing" role:"edge" help:"let gtsfd forget old popularity"`
	GenerationSplit   float64   `key:"generation_split" default:"0.5" check:"share" role:"edge" help:"share of entries in the old generation of gp2, gp2a and sgr2"`
	GenerationHistory float64   `key:"generation_history" default:"1" role:"edge" help:"evicted keys that gp2a remembers, per cached entry"`

	Learn     bool `key:"learn" default:"true" help:"learn which objects make up a page from live traffic"`
	PagePull  bool `key:"page_pull" default:"true" role:"edge,cluster" help:"on serving a document, pull its page's objects from their holders"`
	FrontTier Size `key:"front_tier" role:"edge,cluster" help:"most memory for pulled objects that wait for their visitor (default: a sixteenth; at most a quarter)"`
}

// Limits bound what clients and origins can cost an edge.
type Limits struct {
	MaxHeaderSize  Size          `key:"max_header_size" default:"64KiB" check:"positive" role:"edge" help:"largest header block of a request or response"`
	MaxURLLength   int           `key:"max_url_length" default:"8192" check:"positive" role:"edge" help:"longest request target, in bytes"`
	MaxVariants    int           `key:"max_variants" default:"32" check:"positive" role:"edge" help:"most stored responses for one URL"`
	MaxFills       int           `key:"max_fills" default:"4096" check:"positive" role:"edge" help:"most origin fetches under way at once"`
	MaxConnections int           `key:"max_connections" default:"65536" check:"positive" role:"edge" help:"most open client connections"`
	HeaderTimeout  time.Duration `key:"header_timeout" default:"10s" check:"positive" role:"edge" help:"time for a client to send its request's headers"`
	ClientTimeout  time.Duration `key:"client_timeout" default:"60s" check:"positive" role:"edge" help:"longest that a client may stall while sending or reading a body"`
	IdleTimeout    time.Duration `key:"idle_timeout" default:"2m" check:"positive" role:"edge" help:"how long an idle client connection stays open"`
	OriginPool     int           `key:"origin_pool" default:"256" role:"edge" help:"idle origin connections kept, across all origins"`
}

// Coordinator is how objects are placed and the cluster is steered.
type Coordinator struct {
	Placement       string   `key:"placement" default:"cooccur" role:"coordinator" help:"placement policy"`
	MinDegree       int      `key:"min_degree" default:"1" check:"positive" role:"coordinator" help:"pages that two objects must share to be partners"`
	LoadBound       float64  `key:"load_bound" role:"coordinator" help:"most load on one edge, as a multiple of its fair share (default: the policy's)"`
	Pages           string   `key:"pages" check:"file" role:"coordinator" help:"page set to start the co-occurrence list from"`
	MaxLinks        int      `key:"max_links" default:"16000000" check:"positive" role:"coordinator" help:"most page-object links in the co-occurrence list"`
	PurgeLogRecords int      `key:"purge_log_records" default:"100000" check:"positive" role:"coordinator" help:"purges kept for absent edges to catch up on"`
	Etcd            []string `key:"etcd" role:"coordinator,cluster" help:"etcd endpoints, for several coordinators with one leader"`
	EtcdCA          string   `key:"etcd_ca" check:"file" role:"coordinator,cluster" help:"PEM file of roots to trust for etcd (default: the system's)"`
	EtcdCert        string   `key:"etcd_cert" check:"file" role:"coordinator,cluster" help:"PEM client certificate for etcd"`
	EtcdKey         string   `key:"etcd_key" check:"file" role:"coordinator,cluster" help:"PEM private key of etcd_cert"`

	CoordinatorMemory Size `key:"coordinator_memory" default:"2GiB" check:"positive" role:"coordinator,cluster" help:"memory for the directory, the list and the other tables of a coordinator"`

	// MaxDirectory bounds the objects whose holder is known, unless 0. It has no
	// key: only serve, whose one edge holds everything anyway, sets it.
	MaxDirectory int

	PurgeTimeout time.Duration `key:"purge_timeout" default:"5s" check:"positive" role:"coordinator" help:"how long a purge waits for every live edge to acknowledge"`

	AutoscaleRate float64 `key:"autoscale_rate" default:"5000" check:"positive" role:"coordinator,cluster" help:"requests a second that one edge should carry, for the wanted number of edges"`
	AutoscaleMin  int     `key:"autoscale_min" default:"1" check:"positive" role:"coordinator,cluster" help:"fewest edges wanted"`
	AutoscaleMax  int     `key:"autoscale_max" default:"64" check:"positive" role:"coordinator,cluster" help:"most edges wanted"`

	AutoscaleCooldown time.Duration `key:"autoscale_cooldown" default:"5m" role:"coordinator,cluster" help:"how long load must stay low before fewer edges are wanted"`

	DNSListen  string        `key:"dns_listen" check:"address" role:"coordinator" help:"address of the DNS responder that steers visitors to a region and to a site's home edges; serve has one only with regions"`
	DNSServers []string      `key:"dns_servers" help:"host names of the DNS responders, for NS and SOA records"`
	DNSTTL     time.Duration `key:"dns_ttl" default:"30s" help:"lifetime of a steering answer"`

	EdgeDNSListen string `key:"edge_dns_listen" check:"address" role:"edge,cluster" help:"address of a DNS responder on an edge, which goes on answering without a coordinator"`

	DNSAddresses int `key:"dns_addresses" default:"8" check:"positive" help:"most addresses in a steering answer, up to 8; HAProxy needs 1"`
}

// Default returns the settings of a node that was given none.
func Default() Config { return withDefaults[Config]() }
