# Prometheus rules for the metrics of `heapsmith serve`. Fit the sizes and times to your service.
groups:
  - name: anvil
    rules:
      - alert: AnvilNearLimit
        expr: anvil_cgroup_room_bytes / anvil_cgroup_limit_bytes < 0.1
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "Under a tenth of its cgroup is left. Save the evidence: heapsmith stats {{ $labels.pid }}"

      - alert: AnvilLiveBytesKeepRising
        expr: >-
          deriv(anvil_live_bytes[1h]) * 3600 > 50 * 2^20
          and anvil_live_bytes > 1.2 * anvil_live_bytes offset 1h
        for: 30m
        labels: { severity: ticket }
        annotations:
          summary: "The program holds ever more. See where: heapsmith set {{ $labels.pid }} sample=512K"

      - alert: AnvilKeepsMuch
        expr: anvil_kept_bytes > 256 * 2^20 and anvil_kept_bytes / anvil_rss_bytes > 0.5
        for: 15m
        labels: { severity: ticket }
        annotations:
          summary: "Over half of RSS is free memory. See why: heapsmith stats {{ $labels.pid }}"

      - alert: AnvilUnreadable
        expr: anvil_up == 0
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: "The process has ended, or may not be read. See why: heapsmith stats {{ $labels.pid }}"
