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
        edge-features:
          list-mode: lax
          files: ["**/edge/internal/{pages,spare,renew,sliced,recode}/**", "!$test"]
          allow:
            - github.com/covey-cdn/covey/edge/internal/arena
            - github.com/covey-cdn/covey/edge/internal/cached
            - github.com/covey-cdn/covey/edge/internal/cluster
            - github.com/covey-cdn/covey/edge/internal/codec
            - github.com/covey-cdn/covey/edge/internal/fill
            - github.com/covey-cdn/covey/edge/internal/front
            - github.com/covey-cdn/covey/edge/internal/httpcache
            - github.com/covey-cdn/covey/edge/internal/refresher
            - github.com/covey-cdn/covey/edge/internal/request
            - github.com/covey-cdn/covey/edge/internal/scan
            - github.com/covey-cdn/covey/edge/internal/store
            - github.com/covey-cdn/covey/edge/internal/trail
          deny:
            - pkg: github.com/covey-cdn/covey/edge
              desc: a feature knows no other, and reaches clients, peers and origins only through what edge hands it
        edge-request:
          list-mode: lax
          files: ["**/edge/internal/{request,cached}/**", "!$test"]
          allow:
            - github.com/covey-cdn/covey/edge/internal/arena
            - github.com/covey-cdn/covey/edge/internal/cached
            - github.com/covey-cdn/covey/edge/internal/fill
            - github.com/covey-cdn/covey/edge/internal/httpcache
            - github.com/covey-cdn/covey/edge/internal/origin
            - github.com/covey-cdn/covey/edge/internal/peer
            - github.com/covey-cdn/covey/edge/internal/store
          deny:
            - pkg: github.com/covey-cdn/covey/edge
              desc: request and cached lie below the features and the cluster
        edge-machinery:
          list-mode: lax
          files: ["**/edge/*/**", "!**/edge/internal/{pages,spare,renew,sliced,recode,request}/**", "!$test"]
          deny:
            - pkg: github.com/covey-cdn/covey/edge/internal/pages$
              desc: the machinery knows nothing of requests or features
            - pkg: github.com/covey-cdn/covey/edge/internal/spare$
              desc: the machinery knows nothing of requests or features
            - pkg: github.com/covey-cdn/covey/edge/internal/renew$
              desc: the machinery knows nothing of requests or features
            - pkg: github.com/covey-cdn/covey/edge/internal/sliced$
              desc: the machinery knows nothing of requests or features
            - pkg: github.com/covey-cdn/covey/edge/internal/recode$
              desc: the machinery knows nothing of requests or features
            - pkg: github.com/covey-cdn/covey/edge/internal/request$
              desc: the machinery knows nothing of requests or features
        edge-steps:
          list-mode: lax
          files: ["${config-path}/edge/*.go", "!$test"]
          deny:
            - pkg: github.com/covey-cdn/covey/edge/internal/front
              desc: the steps go through package pages
            - pkg: github.com/covey-cdn/covey/edge/internal/scan
              desc: the steps go through package pages
            - pkg: github.com/covey-cdn/covey/edge/internal/trail
              desc: the steps go through package pages
            - pkg: github.com/covey-cdn/covey/edge/internal/refresher
              desc: the steps go through package renew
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
