# Example Prometheus rules. Name this file under rule_files, and the scrape job "streamsched".
groups:
  - name: streamsched
    rules:
      - alert: StreamschedDown
        expr: up{job="streamsched"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: StreamschedBrokerAway
        expr: streamsched_broker_connected == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no broker, so it dispatches nothing."

      - alert: StreamschedNotReady
        expr: streamsched_ready == 0 and streamsched_broker_connected == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} takes no jobs; /readyz gives the cause."

      - alert: StreamschedNotices
        expr: streamsched_notices > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The dashboard of {{ $labels.instance }} shows a notice, such as settings that differ."

      - alert: StreamschedLaneStalled
        expr: streamsched_lane_stalled == 1
        labels: {severity: critical}
        annotations:
          summary: "Lane {{ $labels.lane }} has jobs that may go, and sends nothing; see the log."

      - alert: StreamschedNoWorker
        expr: streamsched_pool_without_workers == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Jobs wait on lane {{ $labels.lane }}, and no worker is there to take them."

      - alert: StreamschedMissesAhead
        expr: streamsched_unavoidable_misses > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} jobs on lane {{ $labels.lane }} will miss unless something changes."

      - alert: StreamschedJobsLost
        # increase() cannot see what a series already counts when it appears: a template lane's
        # first losses, or those of a restart or a takeover. So compare also with the lane's count
        # of 5 minutes ago on any node, which is 0 if the service was ready and had no such lane.
        expr: |
          increase(streamsched_jobs_total{outcome=~"missed|shed|failed"}[5m]) > 0
          or
          streamsched_jobs_total{outcome=~"missed|shed|failed"} - on (job, lane, outcome) group_left () (
            max by (job, lane, outcome) (
              last_over_time(streamsched_jobs_total{outcome=~"missed|shed|failed"}[1h] offset 5m)
            )
            or
            0 * max by (job, lane, outcome) (streamsched_jobs_total{outcome=~"missed|shed|failed"})
            and on (job) streamsched_ready offset 5m == 1
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: "Lane {{ $labels.lane }} has {{ $labels.outcome }} jobs in the last 5 minutes."

      - alert: StreamschedLosingSlots
        expr: >-
          rate(streamsched_lost_slots_total[5m])
          > ignoring(outcome) (0.01 * rate(streamsched_jobs_total{outcome="dispatched"}[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Lane {{ $labels.lane }} loses more than one slot for every 100 dispatches."

      - alert: StreamschedDispatchesLate
        expr: histogram_quantile(0.99, rate(streamsched_dispatch_lateness_seconds_bucket[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One dispatch in 100 leaves {{ $labels.instance }} more than 10 ms into its slot."

      - alert: StreamschedCommitsSlow
        expr: histogram_quantile(0.99, rate(streamsched_commit_seconds_bucket[5m])) > 0.025
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One journal commit in 100 on {{ $labels.instance }} takes more than 25 ms."

      - alert: StreamschedOutgoingBacklog
        expr: streamsched_outgoing_messages > 5000
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The broker is not keeping up with {{ $labels.instance }}."

      - alert: StreamschedLimitFull
        expr: >-
          streamsched_limit_used{limit!~"group.*"} >= 0.95 * streamsched_limit_amount
          and on (instance, lane) streamsched_pending_jobs > 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "Lane {{ $labels.lane }} has had a backlog at {{ $labels.limit }} for 30 minutes."

      - alert: StreamschedLeftPaused
        expr: streamsched_lane_paused == 1 and streamsched_pending_jobs > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Lane {{ $labels.lane }} has been paused for an hour with jobs waiting."
