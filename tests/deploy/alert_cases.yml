# For `promtool test rules`. A check without exp_alerts expects silence.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m

tests:
  - name: a process that goes down, but not one that restarts
    interval: 1m
    input_series:
      - {series: 'up{job="rcps-ops", instance="a"}', values: 1 0 0 1x20}
      - {series: 'up{job="rcps-ops", instance="b"}', values: 1 0x20}
    alert_rule_test:
      - {alertname: RcpsDown, eval_time: 2m}
      - alertname: RcpsDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: rcps-ops, instance: b}
            exp_annotations: &down
              summary: The service cannot be scraped, so nothing may be watching for drift.

  - name: no process at all
    interval: 1m
    input_series: []
    alert_rule_test:
      - alertname: RcpsDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: rcps-ops}
            exp_annotations: *down

  - name: an outage
    interval: 1m
    input_series:
      - {series: rcps_kafka_reachable, values: 1 0 1 0x5}
      - {series: rcps_checkpoint_age_seconds, values: 1 60 1 60+60x5}
    alert_rule_test:
      - {alertname: RcpsKafkaUnreachable, eval_time: 1m}
      - {alertname: RcpsCheckpointOld, eval_time: 4m}
      - alertname: RcpsKafkaUnreachable
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: The service cannot reach Kafka.}
      - alertname: RcpsCheckpointOld
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The service runs, but takes no checkpoints."}

  - name: a growing backlog, but not a shrinking or a small one
    interval: 1m
    input_series:
      - {series: 'rcps_consumer_lag{topic="growing"}', values: 200000+1000x30}
      - {series: 'rcps_consumer_lag{topic="shrinking"}', values: 900000-1000x30}
      - {series: 'rcps_consumer_lag{topic="small"}', values: 0+10x30}
    alert_rule_test:
      - alertname: RcpsFallingBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, topic: growing}
            exp_annotations: {summary: The backlog on growing is large and is not shrinking.}

  - name: dead letters before the first scrape, and later
    interval: 1m
    input_series:
      - {series: 'rcps_dead_letters_total{topic="events"}', values: 3x30 4x30}
      - {series: 'rcps_dead_letters_total{topic="labels"}', values: 0x60}
    alert_rule_test:
      - alertname: RcpsDeadLetters
        eval_time: 2m
        exp_alerts: &refused
          - exp_labels: {severity: warning, topic: events}
            exp_annotations: {summary: Messages from events are being refused.}
      - {alertname: RcpsDeadLetters, eval_time: 25m}
      - {alertname: RcpsDeadLetters, eval_time: 35m, exp_alerts: *refused}

  - name: a new alarm as the model moves to another process, but not an old one
    interval: 1m
    input_series:
      - {series: 'rcps_drift_alarms_total{model="m", instance="a"}', values: 2x9 stale}
      - {series: 'rcps_drift_alarms_total{model="m", instance="b"}', values: _x12 3x90}
    alert_rule_test:
      - {alertname: RcpsDrift, eval_time: 5m}
      - alertname: RcpsDrift
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, model: m}
            exp_annotations: {summary: The risk served by m rose above its target.}
      - {alertname: RcpsDrift, eval_time: 80m}

  - name: a day at the safe end, but not for a retired model
    interval: 5m
    input_series:
      - {series: 'rcps_status{model="stuck", status="certified"}', values: 0x300}
      - {series: 'rcps_why{model="stuck", reason="no_events"}', values: 0x300}
      - {series: 'rcps_status{model="fine", status="certified"}', values: 0x10 1x290}
      - {series: 'rcps_status{model="retired", status="certified"}', values: 0x300}
      - {series: 'rcps_why{model="retired", reason="no_events"}', values: 1x300}
    alert_rule_test:
      - {alertname: RcpsNotCertified, eval_time: 23h}
      - alertname: RcpsNotCertified
        eval_time: 24h30m
        exp_alerts:
          - exp_labels: {severity: warning, model: stuck}
            exp_annotations: {summary: stuck has had no certified threshold for a day.}

  - name: a silent model and one that never spoke, but not a retired version
    interval: 1m
    input_series:
      - {series: 'rcps_why{model="silent", reason="no_events"}', values: 1x40}
      - {series: 'rcps_why{model="m", version="1", reason="no_events"}', values: 1x40}
      - {series: 'rcps_why{model="m", version="2", reason="no_events"}', values: 0x40}
      - {series: 'rcps_configured_model{model="never", instance="a"}', values: 1x40}
      - {series: 'rcps_configured_model{model="m", instance="a"}', values: 1x40}
      - {series: 'rcps_events_total{model="m", version="2", instance="b"}', values: 1+1x40}
    alert_rule_test:
      - alertname: RcpsNoEvents
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, model: silent}
            exp_annotations: {summary: silent sends no events.}
          - exp_labels: {severity: warning, model: never}
            exp_annotations: {summary: never sends no events.}

  - name: trouble with labels, but not for a retired model
    interval: 5m
    input_series:
      - {series: 'rcps_why{model="m", reason="no_answers"}', values: 1x60}
      - {series: 'rcps_why{model="m", reason="missing_labels"}', values: 1x60}
      - {series: 'rcps_why{model="m", reason="paused"}', values: 1x5 0 1x5 0 1x50}
      - {series: 'rcps_why{model="retired", reason="missing_labels"}', values: 1x60}
      - {series: 'rcps_why{model="retired", reason="no_events"}', values: 1x60}
    alert_rule_test:
      - {alertname: RcpsNoAnswers, eval_time: 3h}
      - alertname: RcpsNoAnswers
        eval_time: 4h30m
        exp_alerts:
          - exp_labels: {severity: warning, model: m, reason: no_answers}
            exp_annotations: {summary: The label requests of m go unanswered.}
      - alertname: RcpsAskingPaused
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, model: m, reason: paused}
            exp_annotations: {summary: m asks for labels faster than they are answered.}
      - alertname: RcpsMissingLabels
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning, model: m, reason: missing_labels}
            exp_annotations: {summary: Missing labels keep the threshold of m needlessly strict.}

  - name: named and segment thresholds that are stuck, but not tracked or retired ones
    interval: 5m
    input_series:
      - series: 'rcps_qualified_status{model="m", name="block", segment="de", status="certified"}'
        values: 0x300
      - {series: 'rcps_qualified_status{model="m", name="approve", status="certified"}', values: 1x300}
      - {series: 'rcps_status{model="tracked", status="certified"}', values: 0x300}
      - {series: 'rcps_status{model="tracked", status="tracking"}', values: 1x300}
      - {series: 'rcps_qualified_status{model="old", name="a", status="certified"}', values: 0x300}
      - {series: 'rcps_why{model="old", reason="no_events"}', values: 1x300}
      - {series: 'rcps_qualified_why{model="m", name="block", reason="missing_labels"}', values: 1x30}
      - {series: 'rcps_drift_alarms_total{model="m"}', values: 0x30}
      - {series: 'rcps_qualified_drift_alarms_total{model="m", segment="de"}', values: 0 0 1x20}
    alert_rule_test:
      - alertname: RcpsNotCertified
        eval_time: 24h30m
        exp_alerts:
          - exp_labels: {severity: warning, model: m, name: block, segment: de}
            exp_annotations:
              summary: m block (segment "de") has had no certified threshold for a day.
      - alertname: RcpsDrift
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, model: m, segment: de}
            exp_annotations: {summary: The risk served by m (segment "de") rose above its target.}
      - alertname: RcpsMissingLabels
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning, model: m, name: block, reason: missing_labels}
            exp_annotations:
              summary: Missing labels keep the threshold of m block needlessly strict.

  - name: tracking at its cap, and skipping events, which a certified model may do
    interval: 1m
    input_series:
      - {series: 'rcps_why{model="m", reason="allowance_used_up"}', values: 1 1 0x40}
      - {series: 'rcps_qualified_why{model="m", segment="de", reason="allowance_used_up"}', values: 1x40}
      - {series: 'rcps_status{model="m", status="tracking"}', values: 1x40}
      - {series: 'rcps_skipped_events_total{model="m"}', values: 0+100x10 1000x30}
      - {series: 'rcps_qualified_status{model="m", segment="de", status="tracking"}', values: 1x40}
      - {series: 'rcps_qualified_skipped_events_total{model="m", segment="de"}', values: 0+9x10 90x30}
      - {series: 'rcps_qualified_allowance_used{model="m", segment="de"}', values: 1.2x40}
      - {series: 'rcps_qualified_served_risk{model="m", segment="de"}', values: 0.12x40}
      - {series: 'rcps_qualified_settled_risk_bound{model="m", segment="de"}', values: 0.15x40}
      - {series: 'rcps_qualified_target_risk{model="m", segment="de"}', values: 0.1x40}
      - {series: 'rcps_status{model="certified", status="tracking"}', values: 0x40}
      - {series: 'rcps_skipped_events_total{model="certified"}', values: 0+100x40}
    alert_rule_test:
      - alertname: RcpsAllowanceUsedUp
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, model: m, segment: de, reason: allowance_used_up}
            exp_annotations:
              summary: m (segment "de") has used up its allowance, and serves the safe end.
              description: The risk served so far is about 12%. Its settled bound is 15%. The target is 10%.
      - {alertname: RcpsAllowanceLow, eval_time: 35m}
      - alertname: RcpsNothingPromised
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, model: m}
            exp_annotations:
              summary: Sampling of m is paused, so tracking promises nothing for the events being served.
      - {alertname: RcpsNothingPromised, eval_time: 25m}

  - name: an allowance that runs low, with the figures of that segment alone, whatever its name
    interval: 1m
    input_series:
      - {series: 'rcps_allowance_used{model="m"}', values: 0.1x40}
      - {series: 'rcps_served_risk{model="m"}', values: 0.09x40}
      - {series: 'rcps_qualified_allowance_used{model="m", segment="5%s\"}"}', values: 0.7x40}
      - {series: 'rcps_qualified_served_risk{model="m", segment="5%s\"}"}', values: 0.11x40}
      - {series: 'rcps_qualified_settled_risk_bound{model="m", segment="5%s\"}"}', values: 0.13001x40}
      - {series: 'rcps_qualified_target_risk{model="m", segment="5%s\"}"}', values: 0.1x40}
    alert_rule_test:
      - alertname: RcpsAllowanceLow
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, model: m, segment: '5%s"}'}
            exp_annotations:
              summary: m (segment "5%s\"}") has used 70% of its allowance.
              description: The risk served so far is about 11%. Its settled bound is 13.01%. The target is 10%.

  - name: scores that are not independent, once for the model
    interval: 1m
    input_series:
      - {series: 'rcps_qualified_why{model="m", name="a", reason="not_independent"}', values: 1x40}
      - {series: 'rcps_qualified_why{model="m", name="b", reason="not_independent"}', values: 1x40}
      - {series: 'rcps_why{model="fine", reason="not_independent"}', values: 0x40}
    alert_rule_test:
      - alertname: RcpsAssumptionInDoubt
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, model: m, reason: not_independent}
            exp_annotations: {summary: The scores of m put its certified thresholds in doubt.}

  - name: answers that depend on the outcome, once for the model
    interval: 1m
    input_series:
      - {series: 'rcps_why{model="m", reason="answer_bias"}', values: 1x10}
      - {series: 'rcps_qualified_why{model="m", segment="de", reason="answer_bias"}', values: 1x10}
      - {series: 'rcps_why{model="fine", reason="answer_bias"}', values: 0x10}
    alert_rule_test:
      - alertname: RcpsBiasedAnswers
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, model: m, reason: answer_bias}
            exp_annotations:
              summary: >-
                Whether a request of m is answered depends on its outcome,
                so its guarantee says little about the traffic.

  - name: old events that keep coming, but not a backlog that has ended
    interval: 1m
    input_series:
      - {series: 'rcps_uncovered_events{model="m", cause="unknown_threshold"}', values: 0+50x40}
      - {series: 'rcps_uncovered_events{model="new", cause="unknown_threshold"}', values: 0 900x40}
    alert_rule_test:
      - alertname: RcpsUncoveredEvents
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, model: m}
            exp_annotations:
              summary: Events of m are older than its first threshold, so the risk served leaves them out.

  - name: fencing that never starts, but not fencing that starts late
    interval: 1m
    input_series:
      - {series: 'rcps_fencing_active{instance="a"}', values: 0 0 0 1x20}
      - {series: 'rcps_fencing_active{instance="b"}', values: 0x20}
    alert_rule_test:
      - {alertname: RcpsWithoutFencing, eval_time: 2m}
      - alertname: RcpsWithoutFencing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: b}
            exp_annotations:
              summary: The service runs without fencing, so a second one would go unnoticed.

  - name: contradicted labels and unsuitable scores
    interval: 1m
    input_series:
      - {series: 'rcps_qualified_why{model="m", name="block", reason="contradictions"}', values: 1x40}
      - {series: 'rcps_why{model="fine", reason="contradictions"}', values: 0x40}
      - {series: 'rcps_why{model="a", reason="grid_problem"}', values: 1x40}
      - {series: 'rcps_why{model="b", reason="ranking_problem"}', values: 1x40}
    alert_rule_test:
      - alertname: RcpsContradictedLabels
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, model: m, reason: contradictions}
            exp_annotations:
              summary: So many final labels of m have been contradicted that its guarantee is in doubt.
      - alertname: RcpsUnsuitableScores
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, model: a, reason: grid_problem}
            exp_annotations: {summary: The candidate thresholds of a cannot tell its scores apart.}
          - exp_labels: {severity: warning, model: b, reason: ranking_problem}
            exp_annotations:
              summary: The scores of b rank the classes backwards, or no better than chance.

  - name: a tight limit and a long pin have one alert each, and a short pin has none
    interval: 1m
    input_series:
      - {series: 'rcps_why{model="tight", reason="limit_too_tight"}', values: 1x10 0 1x1500}
      - {series: 'rcps_status{model="tight", status="held"}', values: 1x1500}
      - {series: 'rcps_estimated_risk{model="tight"}', values: 0.43x1500}
      - {series: 'rcps_target_risk{model="tight"}', values: 0.1x1500}
      - {series: 'rcps_flagged_share_at_target{model="tight"}', values: 0.66x1500}
      - {series: 'rcps_max_weight{model="tight"}', values: 1000x1500}
      - {series: 'rcps_status{model="pinned", status="held"}', values: 1x1500}
      - {series: 'rcps_status{model="pinned", status="certified"}', values: 0x1500}
      - {series: 'rcps_target_risk{model="pinned"}', values: 0.1x1500}
      - {series: 'rcps_status{model="brief", status="held"}', values: 1x600 0x900}
      - {series: 'rcps_status{model="brief", status="tracking"}', values: 0x600 1x900}
    alert_rule_test:
      - alertname: RcpsLimitTooTight
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, model: tight, reason: limit_too_tight}
            exp_annotations:
              summary: A limit keeps tight from meeting its target, so its guarantee is suspended.
              description: >-
                The risk is about 43%. The target is 10%. Meeting it would flag 66%.
                These figures count by weight.
      - {alertname: RcpsNotCertified, eval_time: 1490m}
      - alertname: RcpsLongHold
        eval_time: 1490m
        exp_alerts:
          - exp_labels: {severity: warning, model: pinned}
            exp_annotations:
              summary: A pin or a limit has suspended the guarantee of pinned for a day.
              description: The target is 10%.
