# Alert rules for Prometheus. The thresholds are starting points. docs/monitoring.md explains each metric.
groups:
  - name: anabranch
    rules:
      - alert: AnabranchNodeDown
        expr: up{job=~"anabranch.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: AnabranchNodeNotReady
        expr: anabranch_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /ready route says why."

      - alert: AnabranchNoController
        expr: sum by (job) (anabranch_controller) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The cluster has no controller, so a majority of its nodes is down or cut off."

      - alert: AnabranchLeaderlessPartitions
        expr: max by (job) (anabranch_leaderless_partitions) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} partitions have no leader, and can be neither written nor read."

      - alert: AnabranchUnderReplicatedPartitions
        expr: sum by (job) (anabranch_under_replicated_partitions) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} partitions have a replica that is not in sync."

      - alert: AnabranchOfflineReplicas
        expr: anabranch_offline_replicas > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} replicas on {{ $labels.instance }} are out of service. Its log has the cause."

      - alert: AnabranchDiskFull
        expr: anabranch_disk_full == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes because its disk is full."

      - alert: AnabranchDiskFilling
        expr: predict_linear(anabranch_disk_free_bytes[1h], 6 * 3600) < 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "At this rate the disk of {{ $labels.instance }} is full within six hours."

      - alert: AnabranchFileDescriptorsLow
        expr: process_open_fds / process_max_fds > 0.7 and on (job, instance) anabranch_build_info
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its file descriptors."

      - alert: AnabranchSlowWrites
        expr: histogram_quantile(0.99, rate(anabranch_request_duration_seconds_bucket{api="Produce"}[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One write in a hundred on {{ $labels.instance }} takes {{ $value | humanizeDuration }} or more."

      - alert: AnabranchProducersPaused
        expr: histogram_quantile(0.9, rate(anabranch_producer_pause_seconds_bucket[15m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "Splits, merges or elections hold writes on {{ $labels.instance }} for {{ $value | humanizeDuration }}."

      - alert: AnabranchSchedulerRefuses
        expr: sum by (job, topic) (increase(anabranch_topic_refusals_total[10m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "A range of {{ $labels.topic }} is not split or merged as it should be. The console has the reason."

      - alert: AnabranchUnpinnedProducers
        expr: sum by (job, topic) (increase(anabranch_topic_unpinned_producers_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A producer to {{ $labels.topic }} may reorder a key when it splits. End its client.id in -producer."

      - alert: AnabranchGateOpenedByStall
        expr: sum by (job, topic) (increase(anabranch_topic_stalled_gates_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A group stalled on {{ $labels.topic }} and may have seen keys out of order. The log names it."

      - alert: AnabranchPartitionsWithheld
        expr: max by (job, group, topic) (anabranch_group_withheld_partitions) > 0 and on (job, group) anabranch_group_members > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group }} has yet to finish the parents of {{ $value }} partitions of {{ $labels.topic }}."

      - alert: AnabranchLagGrowing
        expr: anabranch_group_lag_records > 10000 and deriv(anabranch_group_lag_records[15m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group }} is {{ $value | humanize }} records behind on {{ $labels.topic }}, and falling back."
