# The manual says what to do for each alert, under its name. Metrics with "qualified" in their
# name describe named and segment thresholds.
groups:
  - name: rcps-ops-service
    rules:
      - alert: RcpsDown
        expr: up{job="rcps-ops"} == 0 or absent(up{job="rcps-ops"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The service cannot be scraped, so nothing may be watching for drift.
      - alert: RcpsKafkaUnreachable
        # After service.outage_timeout the process exits, and RcpsDown takes over.
        expr: rcps_kafka_reachable == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The service cannot reach Kafka.
      - alert: RcpsWithoutFencing
        expr: rcps_fencing_active == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The service runs without fencing, so a second one would go unnoticed.
      - alert: RcpsCheckpointOld
        expr: rcps_checkpoint_age_seconds > 120
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The service runs, but takes no checkpoints.
      - alert: RcpsFallingBehind
        expr: rcps_consumer_lag > 100000 and deriv(rcps_consumer_lag[10m]) >= 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The backlog on {{ $labels.topic }} is large and is not shrinking."
      - alert: RcpsDeadLetters
        # The second half sees those that were refused before the first scrape.
        expr: >-
          increase(rcps_dead_letters_total[15m]) > 0
          or (rcps_dead_letters_total > 0 unless rcps_dead_letters_total offset 15m)
        labels: {severity: warning}
        annotations:
          summary: "Messages from {{ $labels.topic }} are being refused."

  - name: rcps-ops-models
    rules:
      - alert: RcpsDrift
        # Without the instance, an alarm is not lost when a model moves to another process.
        expr: >-
          max without (instance, pod) ({__name__=~"rcps(_qualified)?_drift_alarms_total"})
          > min without (instance, pod) (min_over_time(
            {__name__=~"rcps(_qualified)?_drift_alarms_total"}[1h]
          ))
        labels: {severity: critical}
        annotations:
          summary: >-
            The risk served by
            {{ $labels.model }}{{ with $labels.name }} {{ . }}{{ end }}
            {{- with $labels.segment }} (segment {{ printf "%q" . }}){{ end }}
            rose above its target.
      - alert: RcpsNotCertified
        expr: >-
          max without (instance, pod, status) (
            {__name__=~"rcps(_qualified)?_status", status=~"certified|tracking|held"}
          ) == 0
          unless ignoring (name, segment)
            max without (instance, pod, reason) (rcps_why{reason="no_events"}) == 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.model }}{{ with $labels.name }} {{ . }}{{ end }}
            {{- with $labels.segment }} (segment {{ printf "%q" . }}){{ end }}
            has had no certified threshold for a day.
      - alert: RcpsNoEvents
        # By name, so that a retired version is quiet while its successor has traffic.
        expr: >-
          min without (instance, pod, version, reason) (rcps_why{reason="no_events"}) == 1
          or (
            max without (instance, pod) (rcps_configured_model)
            unless max without (instance, pod, version) (rcps_events_total)
          )
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} sends no events."
      - alert: RcpsNoAnswers
        expr: rcps_why{reason="no_answers"} == 1
        for: 4h
        labels: {severity: warning}
        annotations:
          summary: "The label requests of {{ $labels.model }} go unanswered."
      - alert: RcpsAskingPaused
        expr: avg_over_time(rcps_why{reason="paused"}[30m]) > 0.5
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} asks for labels faster than they are answered."
      - alert: RcpsMissingLabels
        expr: >-
          {__name__=~"rcps(_qualified)?_why", reason="missing_labels"} == 1
          unless ignoring (reason, name, segment) rcps_why{reason="no_events"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: >-
            Missing labels keep the threshold of
            {{ $labels.model }}{{ with $labels.name }} {{ . }}{{ end }}
            {{- with $labels.segment }} (segment {{ printf "%q" . }}){{ end }}
            needlessly strict.
      - alert: RcpsAllowanceUsedUp
        expr: >-
          {__name__=~"rcps(_qualified)?_why", reason="allowance_used_up"} == 1
          unless ignoring (reason, name, segment) rcps_why{reason="no_events"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.model }}{{ with $labels.name }} {{ . }}{{ end }}
            {{- with $labels.segment }} (segment {{ printf "%q" . }}){{ end }}
            has used up its allowance, and serves the safe end.
          description: &served >-
            {{ $own := printf "model=%q, version=%q, name=%q, segment=%q"
            $labels.model $labels.version $labels.name $labels.segment -}}
            {{ range query (printf `{__name__=~"rcps(_qualified)?_served_risk", %s}` $own) -}}
            The risk served so far is about {{ humanizePercentage .Value }}. {{ end -}}
            {{ range query (printf `ceil(1e4 * {__name__=~"rcps(_qualified)?_settled_risk_bound", %s}
            - 1e-9) / 1e4` $own) -}}
            Its settled bound is {{ humanizePercentage .Value }}. {{ end -}}
            {{ range query (printf `{__name__=~"rcps(_qualified)?_target_risk", %s}` $own) -}}
            The target is {{ humanizePercentage .Value }}.{{ end }}
            {{- range query (printf `rcps_max_weight{model=%q, version=%q}`
            $labels.model $labels.version) }} These figures count by weight.{{ end }}
      - alert: RcpsAllowanceLow
        expr: >-
          0.5 < {__name__=~"rcps(_qualified)?_allowance_used"}
          unless ignoring (reason)
            {__name__=~"rcps(_qualified)?_why", reason="allowance_used_up"} == 1
          unless ignoring (reason, name, segment) rcps_why{reason="no_events"} == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.model }}{{ with $labels.name }} {{ . }}{{ end }}
            {{- with $labels.segment }} (segment {{ printf "%q" . }}){{ end }}
            has used {{ humanizePercentage $value }} of its allowance.
          description: *served
      - alert: RcpsNothingPromised
        # All thresholds of a model pause together, so one alert covers them.
        expr: >-
          max without (instance, pod, name, segment) (increase(
            {__name__=~"rcps(_qualified)?_skipped_events_total"}[10m]
          )) > 0
          and max without (instance, pod, name, segment, status) (
            {__name__=~"rcps(_qualified)?_status", status="tracking"}
          ) == 1
        labels: {severity: critical}
        annotations:
          summary: >-
            Sampling of {{ $labels.model }}
            is paused, so tracking promises nothing for the events being served.
      - alert: RcpsAssumptionInDoubt
        # All thresholds of a model read the same scores, so one alert covers them.
        expr: >-
          max without (instance, pod, name, segment) (
            {__name__=~"rcps(_qualified)?_why", reason=~"not_independent|warm_start_differs"}
          ) == 1
          unless ignoring (reason) max without (instance, pod) (rcps_why{reason="no_events"}) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The scores of {{ $labels.model }} put its certified thresholds in doubt."
      - alert: RcpsBiasedAnswers
        # All thresholds of a model have the same annotators, so one alert covers them.
        expr: >-
          max without (instance, pod, name, segment) (
            {__name__=~"rcps(_qualified)?_why", reason="answer_bias"}
          ) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: >-
            Whether a request of {{ $labels.model }} is answered depends on its outcome,
            so its guarantee says little about the traffic.
      - alert: RcpsContradictedLabels
        expr: >-
          max without (instance, pod, name, segment) (
            {__name__=~"rcps(_qualified)?_why", reason="contradictions"}
          ) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: >-
            So many final labels of {{ $labels.model }} have been contradicted
            that its guarantee is in doubt.
      - alert: RcpsUnsuitableScores
        expr: >-
          max without (instance, pod, name, segment) (
            {__name__=~"rcps(_qualified)?_why", reason=~"grid_problem|ranking_problem"}
          ) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ if eq $labels.reason "grid_problem" -}}
            The candidate thresholds of {{ $labels.model }} cannot tell its scores apart.
            {{- else -}}
            The scores of {{ $labels.model }} rank the classes backwards, or no better than chance.
            {{- end }}
      - alert: RcpsLimitTooTight
        # The reason rests on an estimate, so a short gap in it must not restart the wait.
        expr: >-
          avg_over_time({__name__=~"rcps(_qualified)?_why", reason="limit_too_tight"}[30m]) > 0.5
          unless ignoring (reason, name, segment) rcps_why{reason="no_events"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            A limit keeps
            {{ $labels.model }}{{ with $labels.name }} {{ . }}{{ end }}
            {{- with $labels.segment }} (segment {{ printf "%q" . }}){{ end }}
            from meeting its target, so its guarantee is suspended.
          description: &achieved >-
            {{ $own := printf "model=%q, version=%q, name=%q, segment=%q"
            $labels.model $labels.version $labels.name $labels.segment -}}
            {{ range query (printf `{__name__=~"rcps(_qualified)?_estimated_risk", %s}` $own) -}}
            The risk is about {{ humanizePercentage .Value }}. {{ end -}}
            {{ range query (printf `{__name__=~"rcps(_qualified)?_target_risk", %s}` $own) -}}
            The target is {{ humanizePercentage .Value }}.{{ end }}
            {{- range query (printf `{__name__=~"rcps(_qualified)?_flagged_share_at_target", %s}` $own) }}
            Meeting it would flag {{ humanizePercentage .Value }}.{{ end }}
            {{- range query (printf `rcps_max_weight{model=%q, version=%q}`
            $labels.model $labels.version) }} These figures count by weight.{{ end }}
      - alert: RcpsLongHold
        expr: >-
          max without (instance, pod, status) (
            {__name__=~"rcps(_qualified)?_status", status="held"}
          ) == 1
          unless max without (instance, pod, reason) (
            {__name__=~"rcps(_qualified)?_why", reason="limit_too_tight"}
          ) == 1
          unless ignoring (name, segment)
            max without (instance, pod, reason) (rcps_why{reason="no_events"}) == 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: >-
            A pin or a limit has suspended the guarantee of
            {{ $labels.model }}{{ with $labels.name }} {{ . }}{{ end }}
            {{- with $labels.segment }} (segment {{ printf "%q" . }}){{ end }}
            for a day.
          description: *achieved
      - alert: RcpsUncoveredEvents
        # A backlog from before the first threshold soon ends. A wrong clock does not.
        expr: >-
          max without (instance, pod, name, segment, cause) (delta(
            {__name__=~"rcps(_qualified)?_uncovered_events", cause="unknown_threshold"}[10m]
          )) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: >-
            Events of {{ $labels.model }} are older than its first threshold,
            so the risk served leaves them out.
