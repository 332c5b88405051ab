# Prometheus's alerting rules for the health of a vate box. Name this file in `rule_files`, and call
# the job that scrapes the box "vate". docs/troubleshooting.md has the remedies.
groups:
  - name: vate
    rules:
      - alert: VateDown
        expr: up{job="vate"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "vate on {{ $labels.instance }} does not answer" }
      - alert: VateLcoreStopped
        expr: vate_lcores_stopped > 0
        labels: { severity: critical }
        annotations: { summary: "An lcore on {{ $labels.instance }} forwards nothing" }
      - alert: VatePortDown
        expr: vate_port_up == 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "Port {{ $labels.port }} on {{ $labels.instance }} has no link" }
      - alert: VateEngineDown
        expr: vate_engine_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} counts nothing, and holds nothing back" }
      - alert: VateReportsOverdue
        expr: changes(vate_report_timestamp_seconds[10m]) == 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has made no report for a quarter of an hour" }
      - alert: VateMissesFrames
        expr: rate(vate_port_missed_total[5m]) > 0.001 * rate(vate_port_received_total[5m])
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Port {{ $labels.port }} on {{ $labels.instance }} misses frames" }
      - alert: VateLeavesPacketsUnmeasured
        expr: rate(vate_packets_unmeasured_total[5m]) > 0.01 * rate(vate_packets_total[5m])
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The engine on {{ $labels.instance }} cannot keep up" }
      - alert: VateSkipsReports
        expr: increase(vate_reports_skipped_total[10m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} skips reports, so alerts may be late" }
      - alert: VateCountsPartial
        expr: vate_report_partial == 1
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "The windows on {{ $labels.instance }} keep lacking packets" }
      - alert: VatePoolFull
        expr: vate_pool_load_ratio > 0.8
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The pool on {{ $labels.instance }} is filling; raise sketch.pool_bits" }
      - alert: VateCandidatesCrowded
        expr: vate_candidates_crowded == 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} may miss hosts; raise sketch.candidates" }
      - alert: VateEventsWait
        expr: vate_events_waiting > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "A program or a webhook of {{ $labels.instance }} does not take its events" }
      - alert: VateEventsLost
        expr: increase(vate_events_undelivered_total[15m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has given events up" }
      - alert: VateCannotSave
        expr: increase(vate_saves_failed_total[15m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot save its state" }
      - alert: VateExporterSilent
        expr: time() - vate_exporter_last_seen_timestamp_seconds > 300
        labels: { severity: warning }
        annotations: { summary: "Exporter {{ $labels.exporter }} has sent nothing for five minutes" }
      - alert: VateEdgeSilent
        expr: time() - vate_edge_last_message_timestamp_seconds > 60
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "Edge {{ $labels.edge }} has sent nothing for a minute" }
