# Alerts on what stanch-inspect metrics writes. Add this file to rule_files in prometheus.yml.
groups:
  - name: stanch
    rules:
      - alert: StanchSpillLimitNear
        expr: >-
          stanch_disk_bytes > 0.9 * stanch_disk_limit_bytes
          or predict_linear(stanch_disk_bytes[1h], 24 * 3600) > stanch_disk_limit_bytes
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.command }} will reach its spill limit within a day, and then its memory grows again"
      - alert: StanchDropsWrites
        expr: increase(stanch_dropped_writes_total[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.command }} makes invalid writes; stanch-inspect errors {{ $labels.pid }} says where"
      - alert: StanchBoundBroken
        expr: stanch_broken_bounds_total > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.command }} used an object past its trained bound, and may have read another's data"
