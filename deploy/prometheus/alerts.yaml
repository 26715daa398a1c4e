# Alerts for one mcxcast cluster. They depend on no job name. Test: promtool test rules alerts.test.yaml
groups:
  - name: mcxcast
    rules:
      - alert: McxcastReplicaDown
        expr: up == 0 and on (job, instance) last_over_time(mcxcast_replica_info[1h])
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          description: "Read its log. `mcxcast status` shows whether other replicas cover for it."

      - alert: McxcastServiceMissing
        expr: |
          absent(mcxcast_replica_info{component="bearer"})
          or absent(mcxcast_replica_info{component="subchannel"})
          or absent(mcxcast_replica_info{component="media"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No {{ $labels.component }} replica is running"
          description: "Without media there are no calls. Without the others, new calls stay on unicast."

      - alert: McxcastReplicaNotReady
        expr: mcxcast_replica_ready == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is not ready"
          description: "Its /readyz says what it waits for."

      - alert: McxcastDependencyDown
        expr: count by (dependency) (mcxcast_replica_dependency_up == 0)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Replicas without {{ $labels.dependency }}: {{ $value }}"
          description: "Calls in progress go on. `mcxcast status` gives the cause."

      - alert: McxcastProblem
        expr: max by (reason) (mcxcast_replica_problems) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A service reports {{ $labels.reason }}"
          description: "`mcxcast status` explains it."

      - alert: McxcastStoreReset
        expr: sum(increase(mcxcast_replica_store_resets_total[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "Redis restarted, failed over or lost its data"
          description: "The services write back what they hold. `mcxcast events` names what was lost."

      - alert: McxcastBearerNotActive
        expr: max by (state) (mcxcast_bearer_bearers{state!="active"}) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Bearers that stay {{ $labels.state }}: {{ $value }}"
          description: "Their calls are on unicast. `mcxcast bearers` gives the network's answer."

      - alert: McxcastBearerFull
        expr: max by (bearer) (mcxcast_bearer_conversations{state="waiting"}) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Conversations wait for room on {{ $labels.bearer }}"
          description: "They are on unicast. Raise its bit rate or add a bearer."

      - alert: McxcastPoolNearlyEmpty
        expr: |
          max by (bearer) (mcxcast_subchannel_pool_entries{state="free"})
          < 0.1 * sum by (bearer) (max by (bearer, state) (mcxcast_subchannel_pool_entries))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.bearer }} has under 10% of its subchannels left"
          description: "Widen its range with `mcxcast bearers update --subchannel-range-block-count`."

      - alert: McxcastEdgeNearlyFull
        expr: |
          sum without (path) (mcxcast_media_members) > 0.9 * mcxcast_media_member_limit
          or mcxcast_media_ports{state="free"} < ignoring (state) 0.1 * sum without (state) (mcxcast_media_ports)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Edge {{ $labels.instance }} is near its limit of members or ports"
          description: "Add an edge, or raise media.maxMembers and media.ports."

      - alert: McxcastEdgeNotBroadcasting
        expr: mcxcast_media_edge_state{state="fenced"} == 1 or mcxcast_media_in_doubt == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Edge {{ $labels.instance }} sends unicast to every listener"
          description: "It cannot reach NATS, or Redis has not confirmed it after a freeze. Cells may fill."

      - alert: McxcastEdgeLosingPackets
        expr: |
          sum by (instance, reason) (rate(mcxcast_media_dropped_packets_total{reason=~"kernel|send_failed|truncated|internal"}[5m]))
          > on (instance) group_left 0.001 * sum by (instance) (rate(mcxcast_media_received_packets_total[5m]))
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Edge {{ $labels.instance }} loses over 0.1% of packets: {{ $labels.reason }}"
          description: "For kernel, give it more CPU or larger receive buffers. For the rest, read its log."

      - alert: McxcastControlUnprotectable
        expr: |
          sum by (reason) (rate(mcxcast_media_dropped_packets_total{reason=~"no_key|unknown_key|unauthenticated"}[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Edges drop control for its keys: {{ $labels.reason }}"
          description: "Compare `mcxcast keys` with the keys that the peers hold."

      - alert: McxcastSendersOverrun
        expr: sum(increase(mcxcast_media_mappings_ended_total{reason="overrun"}[15m])) > 3
        labels: { severity: warning }
        annotations:
          summary: "Senders keep exceeding their sessions' bit rates"
          description: "Each overrun moves a call to unicast. Call control should declare peak rates."

      - alert: McxcastApiErrors
        expr: |
          sum by (method) (rate(mcxcast_grpc_requests_total{code=~"INTERNAL|UNAVAILABLE|UNKNOWN"}[5m]))
          > 0.05 * sum by (method) (rate(mcxcast_grpc_requests_total[5m]))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of {{ $labels.method }} calls fail"
          description: "`mcxcast status` shows what is down."

      - alert: McxcastKeysWorn
        expr: max(mcxcast_security_worn_keys) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A key is running out of SRTCP indexes"
          description: "Give it a new version with `mcxcast keys rotate`."

      - alert: McxcastKmsMaterialExpiring
        expr: max(mcxcast_security_kms_material_expiry_timestamp_seconds) - time() < 3 * 86400
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The KMS material ends within three days"
          description: "Import the next period's with `mcxcast keys import-kms`, or no key can be delivered."

      - alert: McxcastAnnouncementsBacklogged
        expr: max(mcxcast_notification_delivery_backlog_users) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "Users have waited for announcements for 30 minutes"
          description: "They stay on unicast. `mcxcast announcements --state retrying` gives the SIP core's answers."
