# Settings of both roles. Each takes the keys that concern it.
origin: http://origin.default.svc:8000

listen: 0.0.0.0:8080
tls_listen: 0.0.0.0:8443
# The port that Alt-Svc announces: the service's, not the pod's.
public_address: ":443"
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
