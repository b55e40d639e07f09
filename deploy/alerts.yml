# Example Prometheus alert rules. They expect a scrape job named cu-receiver.
groups:
  - name: cu-receiver
    rules:
      - alert: ReceiverDown
        expr: up{job="cu-receiver"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The daemon does not answer: see journalctl -u cu-receiver."}

      - alert: ReceiverRestarting
        expr: changes(process_start_time_seconds{job="cu-receiver"}[15m]) > 2
        labels: {severity: warning}
        annotations: {summary: "The daemon keeps restarting."}

      - alert: RadioMissing
        expr: cu_receiver_source_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No samples: systemctl status cu-receiver says why."}

      # Only after a lock, because an empty sky is no fault.
      - alert: LinkLost
        expr: cu_receiver_locked == 0 and max_over_time(cu_receiver_locked[10m]) == 1
        for: 30s
        labels: {severity: warning}
        annotations: {summary: "The UAV was heard, and no longer is."}

      - alert: Jammed
        expr: cu_receiver_jammer_present == 1
        for: 10s
        labels: {severity: info}
        annotations: {summary: "A jammer is on the air."}

      - alert: LinkPoor
        expr: avg_over_time(cu_receiver_estimated_ber[1m]) > 0.01
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "More than one bit in a hundred is wrong before decoding."}

      - alert: InputClipping
        expr: avg_over_time(cu_receiver_clipped_ratio[1m]) > 0.001
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The radio is clipping: lower its gain."}

      # Gaps and not lost samples, which count only the gaps whose length is known.
      - alert: SamplesLost
        expr: increase(cu_receiver_gaps_total[5m]) > 3
        labels: {severity: warning}
        annotations: {summary: "The radio or the ring buffer keeps overflowing."}

      - alert: FallingBehind
        expr: cu_receiver_ring_fill_ratio > 0.5 or cu_receiver_thread_load_ratio > 0.9
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The CPU barely keeps up: run cu-receiver doctor."}

      - alert: OutputFailing
        expr: increase(cu_receiver_problems_total[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Something cannot be written. Is the disk full?"}

      - alert: Overloaded
        expr: cu_receiver_overloaded == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The CPU cannot keep up, and samples are dropped."}

      - alert: FramesNotAuthenticated
        expr: cu_receiver_authenticated == 0
        labels: {severity: warning}
        annotations: {summary: "There is no link key, so anyone on the air can send files."}
