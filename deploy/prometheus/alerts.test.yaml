# Each alert is silent at the first time and fires at the second. A sample is one minute.
rule_files: [alerts.yaml]
tests:
  - name: a replica is down, but not another program's target
    interval: 1m
    input_series:
      - series: up{job="m",instance="a"}
        values: "1x4 0x10"
      - series: mcxcast_replica_info{component="media",job="m",instance="a"}
        values: "1x4 stale"
      - series: up{job="other",instance="x"}
        values: "0x15"
    alert_rule_test:
      - { eval_time: 4m, alertname: McxcastReplicaDown, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 7m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastReplicaDown", alertstate="firing"})
        exp_samples:
          - { labels: '{instance="a", job="m", severity="warning"}', value: 1 }

  - name: the last bearer replica goes
    interval: 1m
    input_series:
      - series: mcxcast_replica_info{component="bearer",job="m",instance="a"}
        values: "1x4 stale"
      - series: mcxcast_replica_info{component="subchannel",job="m",instance="b"}
        values: "1x15"
      - series: mcxcast_replica_info{component="media",job="m",instance="c"}
        values: "1x15"
      - series: mcxcast_replica_info{component="media",job="m",instance="d"}
        values: "1 stale"
    alert_rule_test:
      - { eval_time: 4m, alertname: McxcastServiceMissing, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 7m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastServiceMissing", alertstate="firing"})
        exp_samples:
          - { labels: '{component="bearer", severity="critical"}', value: 1 }

  - name: a replica stays unready
    interval: 1m
    input_series:
      - series: mcxcast_replica_ready{instance="a"}
        values: "0x10"
      - series: mcxcast_replica_ready{instance="b"}
        values: "0 0 1x8"
    alert_rule_test:
      - { eval_time: 4m, alertname: McxcastReplicaNotReady, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 6m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastReplicaNotReady", alertstate="firing"})
        exp_samples:
          - { labels: '{instance="a", severity="warning"}', value: 1 }

  - name: Redis is lost, in one alert for all replicas
    interval: 1m
    input_series:
      - series: mcxcast_replica_dependency_up{instance="a",dependency="redis"}
        values: "1x4 0x5"
      - series: mcxcast_replica_dependency_up{instance="b",dependency="redis"}
        values: "1x4 0x5"
      - series: mcxcast_replica_dependency_up{instance="a",dependency="nats"}
        values: "1x10"
    alert_rule_test:
      - { eval_time: 4m, alertname: McxcastDependencyDown, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 7m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastDependencyDown", alertstate="firing"})
        exp_samples:
          - { labels: '{dependency="redis", severity="critical"}', value: 1 }

  - name: a problem lasts
    interval: 1m
    input_series:
      - series: mcxcast_replica_problems{instance="a",reason="KEY_EXPIRED"}
        values: "1x10"
    alert_rule_test:
      - { eval_time: 4m, alertname: McxcastProblem, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 6m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastProblem", alertstate="firing"})
        exp_samples:
          - { labels: '{reason="KEY_EXPIRED", severity="warning"}', value: 1 }

  - name: Redis comes back empty
    interval: 1m
    input_series:
      - series: mcxcast_replica_store_resets_total{instance="a"}
        values: "3x4 4x5"
    alert_rule_test:
      - { eval_time: 4m, alertname: McxcastStoreReset, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 6m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastStoreReset", alertstate="firing"})
        exp_samples:
          - { labels: '{severity="warning"}', value: 1 }

  - name: a bearer is not activated
    interval: 1m
    input_series:
      - series: mcxcast_bearer_bearers{state="activating"}
        values: "1x10"
      - series: mcxcast_bearer_bearers{state="active"}
        values: "2x10"
      - series: mcxcast_bearer_bearers{state="suspended"}
        values: "0x10"
    alert_rule_test:
      - { eval_time: 4m, alertname: McxcastBearerNotActive, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 6m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastBearerNotActive", alertstate="firing"})
        exp_samples:
          - { labels: '{state="activating", severity="warning"}', value: 1 }

  - name: conversations wait for ten minutes, not for two
    interval: 1m
    input_series:
      - series: mcxcast_bearer_conversations{bearer="north",state="waiting"}
        values: "1x15"
      - series: mcxcast_bearer_conversations{bearer="south",state="waiting"}
        values: "1 1 0x13"
      - series: mcxcast_bearer_conversations{bearer="south",state="granted"}
        values: "4x15"
    alert_rule_test:
      - { eval_time: 9m, alertname: McxcastBearerFull, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 11m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastBearerFull", alertstate="firing"})
        exp_samples:
          - { labels: '{bearer="north", severity="warning"}', value: 1 }

  - name: a pool runs low, counted once for two replicas
    interval: 1m
    input_series:
      - series: mcxcast_subchannel_pool_entries{instance="a",bearer="north",state="free"}
        values: "15x6 9x10"
      - series: mcxcast_subchannel_pool_entries{instance="a",bearer="north",state="used"}
        values: "85x6 91x10"
      - series: mcxcast_subchannel_pool_entries{instance="b",bearer="north",state="free"}
        values: "15x6 9x10"
      - series: mcxcast_subchannel_pool_entries{instance="b",bearer="north",state="used"}
        values: "85x6 91x10"
    alert_rule_test:
      - { eval_time: 6m, alertname: McxcastPoolNearlyEmpty, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 13m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastPoolNearlyEmpty", alertstate="firing"})
        exp_samples:
          - { labels: '{bearer="north", severity="warning"}', value: 1 }

  - name: one edge runs out of members and another of ports
    interval: 1m
    input_series:
      - series: mcxcast_media_members{instance="a",path="unicast"}
        values: "40x6 50x10"
      - series: mcxcast_media_members{instance="a",path="broadcast"}
        values: "45x17"
      - series: mcxcast_media_member_limit{instance="a"}
        values: "100x17"
      - series: mcxcast_media_ports{instance="b",state="free"}
        values: "20x6 5x10"
      - series: mcxcast_media_ports{instance="b",state="used"}
        values: "80x6 95x10"
    alert_rule_test:
      - { eval_time: 6m, alertname: McxcastEdgeNearlyFull, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 13m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastEdgeNearlyFull", alertstate="firing"})
        exp_samples:
          - { labels: '{instance="a", severity="warning"}', value: 1 }
          - { labels: '{instance="b", severity="warning"}', value: 1 }

  - name: one edge is fenced and another in doubt
    interval: 1m
    input_series:
      - series: mcxcast_media_edge_state{instance="a",state="fenced"}
        values: "0x4 1x5"
      - series: mcxcast_media_edge_state{instance="b",state="serving"}
        values: "1x10"
      - series: mcxcast_media_in_doubt{instance="b"}
        values: "0x4 1x5"
    alert_rule_test:
      - { eval_time: 4m, alertname: McxcastEdgeNotBroadcasting, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 7m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastEdgeNotBroadcasting", alertstate="firing"})
        exp_samples:
          - { labels: '{instance="a", state="fenced", severity="critical"}', value: 1 }
          - { labels: '{instance="b", severity="critical"}', value: 1 }

  - name: the kernel drops packets; strangers' packets do not count
    interval: 1m
    input_series:
      - series: mcxcast_media_received_packets_total{instance="a"}
        values: "0+600000x20"
      - series: mcxcast_media_dropped_packets_total{instance="a",reason="kernel"}
        values: "0+60x9 600+6000x10"
      - series: mcxcast_media_dropped_packets_total{instance="a",reason="unknown_source"}
        values: "0+60000x20"
    alert_rule_test:
      - { eval_time: 9m, alertname: McxcastEdgeLosingPackets, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 15m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastEdgeLosingPackets", alertstate="firing"})
        exp_samples:
          - { labels: '{instance="a", reason="kernel", severity="critical"}', value: 1 }

  - name: a key is missing
    interval: 1m
    input_series:
      - series: mcxcast_media_dropped_packets_total{reason="no_key"}
        values: "0+1x9 10+120x10"
      - series: mcxcast_media_dropped_packets_total{reason="replayed"}
        values: "0+600x20"
    alert_rule_test:
      - { eval_time: 9m, alertname: McxcastControlUnprotectable, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 18m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastControlUnprotectable", alertstate="firing"})
        exp_samples:
          - { labels: '{reason="no_key", severity="warning"}', value: 1 }

  - name: overruns repeat
    interval: 1m
    input_series:
      - series: mcxcast_media_mappings_ended_total{reason="overrun"}
        values: "0x4 1x4 2+1x6"
      - series: mcxcast_media_mappings_ended_total{reason="silence"}
        values: "0+9x16"
    alert_rule_test:
      - { eval_time: 9m, alertname: McxcastSendersOverrun, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 15m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastSendersOverrun", alertstate="firing"})
        exp_samples:
          - { labels: '{severity="warning"}', value: 1 }

  - name: calls fail through our fault, not the caller's
    interval: 1m
    input_series:
      - series: mcxcast_grpc_requests_total{method="CreateSession",code="OK"}
        values: "0+100x20"
      - series: mcxcast_grpc_requests_total{method="CreateSession",code="NOT_FOUND"}
        values: "0+100x20"
      - series: mcxcast_grpc_requests_total{method="CreateSession",code="UNAVAILABLE"}
        values: "0x9 0+100x10"
    alert_rule_test:
      - { eval_time: 9m, alertname: McxcastApiErrors, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 18m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastApiErrors", alertstate="firing"})
        exp_samples:
          - { labels: '{method="CreateSession", severity="warning"}', value: 1 }

  - name: a key wears out
    interval: 1m
    input_series:
      - series: mcxcast_security_worn_keys
        values: "0x6 1x10"
    alert_rule_test:
      - { eval_time: 6m, alertname: McxcastKeysWorn, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 13m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastKeysWorn", alertstate="firing"})
        exp_samples:
          - { labels: '{severity="warning"}', value: 1 }

  - name: three days and ten minutes of KMS material are left
    interval: 1m
    input_series:
      - series: mcxcast_security_kms_material_expiry_timestamp_seconds
        values: "259800x20"
    alert_rule_test:
      - { eval_time: 9m, alertname: McxcastKmsMaterialExpiring, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 17m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastKmsMaterialExpiring", alertstate="firing"})
        exp_samples:
          - { labels: '{severity="warning"}', value: 1 }

  - name: the backlog never empties
    interval: 1m
    input_series:
      - series: mcxcast_notification_delivery_backlog_users
        values: "5000-100x40"
    alert_rule_test:
      - { eval_time: 29m, alertname: McxcastAnnouncementsBacklogged, exp_alerts: [] }
    promql_expr_test:
      - eval_time: 31m
        expr: sum without (alertname, alertstate) (ALERTS{alertname="McxcastAnnouncementsBacklogged", alertstate="firing"})
        exp_samples:
          - { labels: '{severity="warning"}', value: 1 }
