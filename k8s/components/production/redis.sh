#!/bin/sh
# Starts one pod's Redis (`server`) or Sentinel (`sentinel`), or probes either (`ready PORT`).
set -eu
umask 077
TLS=/etc/secrets/tls
SELF="$POD_NAME.redis"

ask() {
  host=$1 port=$2
  shift 2
  timeout 2 redis-cli -h "$host" -p "$port" --tls --cacert $TLS/ca.crt "$@" 2>/dev/null
}

# The master that a running Sentinel names; else the last that ours knew; else the first pod.
master() {
  {
    for pod in redis-0 redis-1 redis-2; do
      ask "$pod.redis" 26379 sentinel get-master-addr-by-name mcxcast || true
    done
    sed -n 's/^sentinel monitor mcxcast \([^ ]*\) .*/\1/p' /data/sentinel.conf 2>/dev/null || true
    echo redis-0.redis
  } | grep '^redis-[0-9]*\.redis$' | sed -n 1p
}

listen_on() {
  cat <<END
bind $POD_IP
port 0
tls-port $1
tls-cert-file $TLS/tls.crt
tls-key-file $TLS/tls.key
tls-ca-cert-file $TLS/ca.crt
tls-auth-clients no
tls-replication yes
requirepass "$REDISCLI_AUTH"
dir /data
END
}

case $1 in
server)
  MASTER=$(master)
  {
    listen_on 6379
    echo "masterauth \"$REDISCLI_AUTH\""
    echo "appendonly yes"
    echo "repl-diskless-sync-delay 0"
    echo "replica-announce-ip $SELF"
    [ "$MASTER" = "$SELF" ] || echo "replicaof $MASTER 6379"
  } >/data/redis.conf
  exec redis-server /data/redis.conf
  ;;
sentinel)
  MASTER=$(master)
  {
    listen_on 26379
    # A fixed ID: a Sentinel that came back under another would be counted twice towards a majority.
    echo "sentinel myid $(echo "$POD_NAME" | sha1sum | cut -c1-40)"
    echo "sentinel resolve-hostnames yes"
    echo "sentinel announce-hostnames yes"
    echo "sentinel announce-ip $SELF"
    echo "sentinel monitor mcxcast $MASTER 6379 2"
    echo "sentinel auth-pass mcxcast \"$REDISCLI_AUTH\""
    echo "sentinel down-after-milliseconds mcxcast 3000"
    echo "sentinel failover-timeout mcxcast 10000"
  } >/data/sentinel.conf
  exec redis-server /data/sentinel.conf --sentinel
  ;;
ready)
  ask "$POD_IP" "$2" ping | grep -q PONG
  # A replica that is not in sync cannot take over, so an update must wait for it.
  ! ask "$POD_IP" "$2" info replication | grep -q master_link_status:down
  ;;
esac
