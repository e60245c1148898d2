# A whole cluster with a synthetic origin and steady load. See docs/deployment.md.
#
#   make image .env pages.jsonl
#   docker compose up -d
#   docker compose up -d --no-recreate --scale edge=8
version: "3.8"

x-container: &container
  image: ${IMAGE:-covey}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# Both values come from .env. A node refuses to start without them.
x-node: &node
  COVEY_SECRET: ${COVEY_SECRET:-}
  COVEY_ADMIN_TOKEN: ${COVEY_ADMIN_TOKEN:-}
  COVEY_GOSSIP: 0.0.0.0:7946
  COVEY_JOIN: coordinator:7946,edge:7946
  COVEY_ADMIN: 0.0.0.0:9080

x-page-set: &page-set ${PAGE_SET:-./pages.jsonl}:/pages.jsonl:ro

services:
  coordinator:
    <<: *container
    build: .
    command: coordinator --data-dir=${COORDINATOR_DATA-/var/lib/covey} --placement ${PLACEMENT:-cooccur}
    environment: *node
    volumes: ["coordinator:/var/lib/covey"]
    ports: ["127.0.0.1:${DASHBOARD_PORT-9080}:9080"]
    restart: unless-stopped

  edge:
    <<: *container
    command: >-
      edge --origin http://origin:3000 --listen 0.0.0.0:8080 --tls-listen 0.0.0.0:8443
      --memory ${EDGE_MEMORY:-128MiB} --plans
    environment: *node
    deploy:
      replicas: ${EDGES:-4}
    # Each edge gets a free port of its own: docker compose port edge 8080
    ports: ["127.0.0.1::8080"]
    # Longer than drain_timeout.
    stop_grace_period: 30s
    restart: unless-stopped

  origin:
    <<: *container
    command: origin --pages /pages.jsonl --listen 0.0.0.0:3000 --delay 20ms
    volumes: [*page-set]

  loadgen:
    <<: *container
    command: >-
      load --pages /pages.jsonl --target ${TARGET:-http://edge:8080} --wait 60s --mode ${MODE:-entry}
      --rate ${RATE:-10} --duration 1h --interval 5s --json
    volumes: [*page-set]
    depends_on: [origin]

volumes:
  coordinator:
