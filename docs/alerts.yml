# Example Prometheus rules for the output of `regenfs status POOL --prometheus`.
groups:
  - name: regenfs
    rules:
      - alert: RegenfsDamaged
        expr: regenfs_health{health="damaged"} == 1
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} has data that cannot be read. See `regenfs status {{ $labels.pool }}`."
      - alert: RegenfsNoToleranceLeft
        expr: regenfs_tolerance_left_disks == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} would lose data with the next disk."
      - alert: RegenfsDegraded
        expr: regenfs_health{health="degraded"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} has lost redundancy. See `regenfs status {{ $labels.pool }}`."
      - alert: RegenfsDiskGone
        expr: regenfs_disk_state{state!="online"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Disk {{ $labels.path }} of pool {{ $labels.pool }} is {{ $labels.state }}."
      - alert: RegenfsDiskErrors
        expr: increase(regenfs_disk_errors_total[1d]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Disk {{ $labels.path }} of pool {{ $labels.pool }} had {{ $labels.kind }} errors today."
      - alert: RegenfsNotWritable
        expr: regenfs_mounted == 0 or regenfs_read_only == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} is unmounted or read-only."
      - alert: RegenfsNearlyFull
        expr: regenfs_used_bytes > 0.9 * regenfs_usable_bytes
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} is over 90% full."
      - alert: RegenfsScrubOverdue
        expr: time() - regenfs_last_scrub_timestamp_seconds > 50 * 86400
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} has not been scrubbed for 50 days."
      - alert: RegenfsStatusFails
        expr: max_over_time(regenfs_pool_info[7d]) unless on (instance, pool) regenfs_pool_info
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} no longer reports. It may be unable to open."
