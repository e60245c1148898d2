# Settings of both roles in both regions. Each takes the keys that concern it.
origin: http://origin.default.svc:8000

listen: 0.0.0.0:8080
tls_listen: 0.0.0.0:8443
admin: 0.0.0.0:9080
# The names under which a browser may load the dashboard.
admin_hosts: [covey-admin, covey-admin.covey, covey-admin.covey.svc, covey-admin.covey.svc.cluster.local]
# Fixed, so that the network policy can name them.
gossip: 0.0.0.0:7946
grpc_listen: 0.0.0.0:7947
peer_listen: 0.0.0.0:7948
join: [covey-gossip:7946]

secret_file: /run/covey/secret
admin_token_file: /run/covey/admin-token
data_dir: /var/lib/covey
log_format: json

# Leave room below the pod's limits: half again for memory, a fifth for disk.
memory: 1GiB
disk: 10GiB

# With the edge's preStop sleep, shorter than terminationGracePeriodSeconds.
drain_timeout: 30s

# Each address leads to that region's covey-edge service.
regions:
  - {name: us, addresses: [us.cdn.example.com], location: [39.0, -77.5]}
  - {name: eu, addresses: [eu.cdn.example.com], location: [50.1, 8.7], networks: [198.51.100.0/24]}
shield: us
region_listen: 0.0.0.0:7950
edge_dns_listen: 0.0.0.0:8053
dns_servers: [us.cdn.example.com, eu.cdn.example.com]
