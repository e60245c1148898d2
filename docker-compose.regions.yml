# Two regions in front of a synthetic origin, with steady load on both. See docs/deployment.md.
#
#   make image .env pages.jsonl
#   docker compose -f docker-compose.regions.yml up -d
version: "3.8"

x-container: &container
  image: ${IMAGE:-covey}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-region: &region
  <<: *container
  # Both values come from .env. A node refuses to start without them.
  environment:
    COVEY_SECRET: ${COVEY_SECRET:-}
    COVEY_ADMIN_TOKEN: ${COVEY_ADMIN_TOKEN:-}
    COVEY_CONFIG: /covey.yaml
  # Longer than drain_timeout.
  stop_grace_period: 30s
  restart: unless-stopped

x-settings: &settings ./packaging/regions.yaml:/covey.yaml:ro
x-page-set: &page-set ${PAGE_SET:-./pages.jsonl}:/pages.jsonl:ro

services:
  us:
    <<: *region
    command: serve --id us --region us --public-address ${NETWORK:-10.79.50}.101:8443
    volumes: [*settings, "us:/var/lib/covey"]
    networks:
      default:
        ipv4_address: ${NETWORK:-10.79.50}.101
    ports: ["127.0.0.1:${DASHBOARD_PORT-9080}:9080", "127.0.0.1:${DNS_PORT-8053}:8053/udp"]

  eu:
    <<: *region
    command: serve --id eu --region eu --public-address ${NETWORK:-10.79.50}.102:8443
    volumes: [*settings, "eu:/var/lib/covey"]
    networks:
      default:
        ipv4_address: ${NETWORK:-10.79.50}.102

  origin:
    <<: *container
    command: origin --pages /pages.jsonl --listen 0.0.0.0:3000 --delay 20ms
    volumes: [*page-set]

  loadgen:
    <<: *container
    command: >-
      load --pages /pages.jsonl --target http://us:8080 --target http://eu:8080 --wait 60s
      --rate ${RATE:-10} --duration 1h --interval 5s --json
    volumes: [*page-set]
    depends_on: [origin]

# DNS gives out addresses, so the regions need fixed ones.
networks:
  default:
    ipam:
      config:
        - subnet: ${NETWORK:-10.79.50}.0/24

volumes:
  us:
  eu:
