version: "2"

run:
  build-tags: [docker, etcd, postgres, browser, balancer, acme, apps, slow]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocognit
    - gocritic
    - intrange
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    gocognit:
      min-complexity: 30
    nolintlint:
      require-explanation: true
      require-specific: true
    depguard:
      # The import rules of docs/architecture.md. Tests may start a whole cluster.
      rules:
        api:
          list-mode: lax
          files: ["**/api/**"]
          deny:
            - pkg: github.com/covey-cdn/covey
              desc: api imports nothing of ours
        placement:
          list-mode: lax
          files: ["**/placement/**", "!$test"]
          deny:
            - pkg: github.com/covey-cdn/covey
              desc: placement imports nothing of ours
            - pkg: net
              desc: placement does no I/O
            - pkg: os
              desc: placement does no I/O
        coordinator:
          list-mode: lax
          files: ["${config-path}/coordinator/**", "!$test"]
          deny:
            - pkg: github.com/covey-cdn/covey/edge
              desc: edge and coordinator never import each other
            - pkg: github.com/covey-cdn/covey/loadgen
              desc: servers do not depend on the load generator
        edge:
          list-mode: lax
          files: ["**/edge/**", "!$test"]
          deny:
            - pkg: github.com/covey-cdn/covey/coordinator
              desc: edge and coordinator never import each other
            - pkg: github.com/covey-cdn/covey/loadgen
              desc: servers do not depend on the load generator
        edge-httpcache:
          list-mode: lax
          files: ["**/edge/internal/httpcache/**", "!$test"]
          deny:
            - pkg: github.com/covey-cdn/covey/edge/internal
              desc: the rules of HTTP caching stand alone
        edge-serve:
          list-mode: lax
          files: ["**/edge/internal/serve/**", "!$test"]
          allow:
            - github.com/covey-cdn/covey/edge/internal/serve/
            - github.com/covey-cdn/covey/edge/internal/cluster/peer
          deny:
            - pkg: github.com/covey-cdn/covey/edge/internal
              desc: connections know nothing of the cache
        edge-storage:
          list-mode: lax
          files: ["**/edge/internal/storage/**", "!**/edge/internal/storage/sliced/**", "!$test"]
          allow:
            - github.com/covey-cdn/covey/edge/internal/storage/
            - github.com/covey-cdn/covey/edge/internal/httpcache
          deny:
            - pkg: github.com/covey-cdn/covey/edge/internal
              desc: storage knows nothing of requests, origins or peers
        edge-fetch:
          list-mode: lax
          files: ["**/edge/internal/fetch/**", "!**/edge/internal/fetch/refresh/**", "!$test"]
          allow:
            - github.com/covey-cdn/covey/edge/internal/fetch/
            - github.com/covey-cdn/covey/edge/internal/storage/
            - github.com/covey-cdn/covey/edge/internal/httpcache
          deny:
            - pkg: github.com/covey-cdn/covey/edge/internal
              desc: fetching knows nothing of requests or peers
        edge-cluster:
          list-mode: lax
          files: ["**/edge/internal/cluster/**", "!**/edge/internal/cluster/spare/**", "!$test"]
          allow:
            - github.com/covey-cdn/covey/edge/internal/cluster
            - github.com/covey-cdn/covey/edge/internal/fetch/fill
            - github.com/covey-cdn/covey/edge/internal/storage/
            - github.com/covey-cdn/covey/edge/internal/httpcache
          deny:
            - pkg: github.com/covey-cdn/covey/edge/internal
              desc: the cluster knows nothing of requests
        edge-request:
          list-mode: lax
          files: ["**/edge/internal/request/**", "!$test"]
          allow:
            - github.com/covey-cdn/covey/edge/internal/cluster/peer
            - github.com/covey-cdn/covey/edge/internal/fetch/fill
            - github.com/covey-cdn/covey/edge/internal/fetch/origin
            - github.com/covey-cdn/covey/edge/internal/storage/store
            - github.com/covey-cdn/covey/edge/internal/httpcache
          deny:
            - pkg: github.com/covey-cdn/covey/edge/internal
              desc: request lies below the features
        edge-cluster-parts:
          list-mode: lax
          files: ["**/edge/internal/cluster/*/**", "!**/edge/internal/cluster/spare/**", "!**/edge/internal/cluster/shield/**", "!$test"]
          deny:
            - pkg: github.com/covey-cdn/covey/edge/internal/cluster$
              desc: the parts of the cluster know nothing of the node that joins them
        edge-features:
          list-mode: lax
          files: ["**/edge/internal/feature/**", "!**/edge/internal/feature/pages/**", "**/edge/internal/storage/sliced/**", "**/edge/internal/fetch/refresh/**", "**/edge/internal/cluster/spare/**", "!$test"]
          allow:
            - github.com/covey-cdn/covey/edge/internal/cluster
            - github.com/covey-cdn/covey/edge/internal/fetch/fill
            - github.com/covey-cdn/covey/edge/internal/storage/
            - github.com/covey-cdn/covey/edge/internal/httpcache
            - github.com/covey-cdn/covey/edge/internal/request
            - github.com/covey-cdn/covey/edge/internal/feature/compression
          deny:
            - pkg: github.com/covey-cdn/covey/edge/internal
              desc: a feature knows no other, and reaches clients and origins only through what edge hands it
        edge-pages:
          list-mode: lax
          files: ["**/edge/internal/feature/pages/**", "!$test"]
          allow:
            - github.com/covey-cdn/covey/edge/internal/cluster
            - github.com/covey-cdn/covey/edge/internal/fetch/fill
            - github.com/covey-cdn/covey/edge/internal/storage/
            - github.com/covey-cdn/covey/edge/internal/httpcache
            - github.com/covey-cdn/covey/edge/internal/request
            - github.com/covey-cdn/covey/edge/internal/feature/compression
            - github.com/covey-cdn/covey/edge/internal/feature/esi
            - github.com/covey-cdn/covey/edge/internal/feature/pages/
          deny:
            - pkg: github.com/covey-cdn/covey/edge/internal
              desc: pages reach clients and origins only through what edge hands them
        edge-steps:
          list-mode: lax
          files: ["${config-path}/edge/*.go", "!$test"]
          deny:
            - pkg: github.com/covey-cdn/covey/edge/internal/storage/diskindex
              desc: the steps go through the store and the listener
            - pkg: github.com/covey-cdn/covey/edge/internal/serve/h1
              desc: the steps go through the store and the listener
            - pkg: github.com/covey-cdn/covey/edge/internal/serve/h2
              desc: the steps go through the store and the listener
        loadgen:
          list-mode: lax
          files: ["**/loadgen/**", "!$test"]
          allow:
            - github.com/covey-cdn/covey/loadgen
            - github.com/covey-cdn/covey/placement
            - github.com/covey-cdn/covey/edge/eviction
            - github.com/covey-cdn/covey/internal/worth
          deny:
            - pkg: github.com/covey-cdn/covey
              desc: loadgen sees only the policies
        shared:
          list-mode: lax
          files:
            - "${config-path}/internal/**"
            - "!${config-path}/internal/run/**"
            - "!${config-path}/internal/lab/**"
            - "!${config-path}/internal/testkit/**"
            - "!$test"
          allow:
            - github.com/covey-cdn/covey/api
            - github.com/covey-cdn/covey/internal
          deny:
            - pkg: github.com/covey-cdn/covey
              desc: what the roles share imports only api
        below-run:
          list-mode: lax
          files:
            - "${config-path}/edge/**"
            - "${config-path}/coordinator/**"
            - "${config-path}/internal/**"
            - "!${config-path}/internal/run/**"
            - "!${config-path}/internal/lab/**"
            - "!${config-path}/internal/testkit/**"
            - "!$test"
          deny:
            - pkg: github.com/covey-cdn/covey/internal/run/
              desc: run starts the roles, so neither they nor what they share import it
        below-lab:
          list-mode: lax
          files:
            - "${config-path}/edge/**"
            - "${config-path}/coordinator/**"
            - "${config-path}/internal/**"
            - "!${config-path}/internal/lab/**"
            - "!$test"
          deny:
            - pkg: github.com/covey-cdn/covey/internal/lab/
              desc: only commands and benchmarks use the demo, the experiments and their reports
        product:
          list-mode: lax
          files: ["!${config-path}/bench/**", "!${config-path}/internal/testkit/**", "!$test"]
          deny:
            - pkg: github.com/covey-cdn/covey/internal/testkit/
              desc: testkit is for tests and benchmarks
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
