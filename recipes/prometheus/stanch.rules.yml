# Alerts on what stanch-inspect metrics writes. Add this file to rule_files in prometheus.yml.
groups:
  - name: stanch
    rules:
      - alert: StanchMemoryLimitNear
        expr: stanch_memory_limit_eta_seconds < 3600
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.command }} will reach its memory limit within an hour; stanch-inspect health {{ $labels.pid }} says why"
      - alert: StanchThrashes
        expr: stanch_verdict{state="thrashing"} == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.command }} uses more memory than its limit holds, and waits for the disk"
      - alert: StanchSpillLimitNear
        expr: >-
          stanch_disk_bytes > 0.9 * stanch_disk_limit_bytes
          or stanch_disk_limit_eta_seconds < 24 * 3600
          or predict_linear(stanch_disk_bytes[1h], 24 * 3600) > stanch_disk_limit_bytes
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.command }} will reach its spill limit within a day, and then its memory grows again"
      - alert: StanchDropsWrites
        # increase() ignores a series' first value, and a process may drop a write before its first scrape.
        expr: >-
          increase(stanch_dropped_writes_total[15m]) > 0
          or (stanch_dropped_writes_total > 0 unless stanch_dropped_writes_total offset 15m)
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
