# Prometheus alert rules. They take one scrape job for one cluster, and
# CoveyNodeDown expects its name to start with "covey".
groups:
  - name: covey
    rules:
      - alert: CoveyNodeDown
        expr: up{job=~"covey.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer on its admin port."

      - alert: CoveyServerErrors
        expr: >
          sum by (job) (rate(covey_responses_total{class="5xx"}[5m]))
          / sum by (job) (rate(covey_responses_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of responses are 5xx."
          description: The edges' logs have the cause of each 502 and 504.

      - alert: CoveyOriginDown
        expr: avg by (job, origin) (covey_origin_up) < 0.5
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Most edges cannot use the origin {{ $labels.origin }}."

      - alert: CoveyNoCoordinator
        expr: max by (job) (covey_cluster_linked) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No edge has a coordinator.
          description: Requests are served, but purges fail and new objects are placed by hash.

      - alert: CoveyEdgeBehindOnPurges
        expr: covey_cluster_purge_lag_seconds > 60
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not heard of purges for {{ $value | humanizeDuration }}."
          description: It may serve purged objects, for purge_lease at most.

      - alert: CoveyRegionBehindOnPurges
        expr: covey_coordinator_region_lag_seconds > 60
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not heard of another region's purges for {{ $value | humanizeDuration }}."
          description: After half of purge_lease its edges revalidate, which loads the origin. covey status names the region.

      - alert: CoveyPurgeUnacknowledged
        expr: increase(covey_coordinator_purges_unacknowledged_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A live edge did not acknowledge a purge in time.

      - alert: CoveyPeersBypassed
        expr: sum by (job) (increase(covey_cluster_peer_bypasses_total[5m])) > 5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Edges keep finding a peer dead or slow, and go to the origin instead.

      - alert: CoveyHitRatioFell
        expr: >
          sum by (job) (rate(covey_requests_total{outcome=~"hit|stale|revalidated"}[15m]))
          / sum by (job) (rate(covey_requests_total{outcome!="peer"}[15m]))
          < 0.5 * sum by (job) (rate(covey_requests_total{outcome=~"hit|stale|revalidated"}[1d]))
          / sum by (job) (rate(covey_requests_total{outcome!="peer"}[1d]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The hit ratio is {{ $value | humanizePercentage }}, under half of the day's."

      - alert: CoveyTooFewEdges
        expr: max by (job) (covey_coordinator_wanted_edges) > max by (job) (covey_coordinator_edges{state="ready"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The load calls for {{ $value }} edges, and fewer are ready."

      - alert: CoveyDiskDegraded
        expr: covey_disk_degraded == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk tier, and caches in memory only."

      - alert: CoveyCertificateMissing
        expr: covey_acme_hosts_uncertified > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no valid certificate for {{ $value }} hosts; see its log lines that begin with acme."

      - alert: CoveyRenewalOverdue
        expr: covey_acme_hosts_overdue > covey_acme_hosts_uncertified
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not renewed certificates that will soon expire."

      - alert: CoveyReloadRefused
        expr: covey_config_last_reload_successful == 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its configuration file, and would not start with it."

      - alert: CoveyAccessLogDropping
        expr: increase(covey_access_log_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is losing access log lines."
