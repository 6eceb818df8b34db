# Alert rules for Prometheus. They expect `hushcast serve --metrics` to be scraped as the job `hushcast`.
groups:
  - name: hushcast
    rules:
      - alert: HushcastServerDown
        expr: up{job="hushcast"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Read `journalctl -u hushcast` there."

      - alert: HushcastLibraryUnreadable
        expr: hushcast_library_readable == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read its library. Check that its disk is mounted."

      - alert: HushcastStateNotSaved
        expr: hushcast_state_writable == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot save its followers. Check the disk of its state folder."

      - alert: HushcastFollowersFailed
        expr: hushcast_followers{state="failed"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Followers of {{ $labels.instance }} have failed. `hushcast status` says which, and why."

      - alert: HushcastFollowersBehind
        expr: hushcast_followers{state="behind"} > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Followers of {{ $labels.instance }} have been behind for an hour. `hushcast status` says which."

      # The second condition keeps a few lost datagrams of a small update from counting.
      - alert: HushcastMuchRepair
        expr: >-
          increase(hushcast_repair_bytes_total[15m]) > 0.2 * increase(hushcast_sent_bytes_total[15m])
          and increase(hushcast_sent_bytes_total[15m]) > 100e6
        labels: {severity: warning}
        annotations:
          summary: "Over a fifth of what {{ $labels.instance }} sends is repair. Check the switches, or lower --rate."
