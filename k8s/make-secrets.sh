#!/bin/sh
# Makes the secrets of the production overlays in a new folder, which `kubectl apply -k FOLDER` then takes.
# Keep that folder safe: stored keys cannot be read without its key-encryption key.
set -eu
umask 077
[ $# = 1 ] || { echo "usage: $0 NEW_FOLDER" >&2; exit 2; }
mkdir "$1"
cd "$1"

# The letter keeps NATS from reading a password as a number.
for name in nats redis viewer call-control operator transport key-encryption; do
  printf 'x%s' "$(openssl rand -hex 32)" >"$name"
done

issue() {
  name=$1 days=$2
  shift 2
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days "$days" -subj "/CN=$name" \
    -keyout "$name.key" -out "$name.crt" "$@" 2>openssl.log || { cat openssl.log >&2; exit 1; }
  rm openssl.log
}
server() {
  issue "$1" 730 -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext "subjectAltName=DNS:$1,$2"
}
issue ca 3650
server mcxcast 'DNS:*.mcxcast.svc,DNS:*.mcxcast.svc.cluster.local'
server nats DNS:nats-0.nats,DNS:nats-1.nats,DNS:nats-2.nats
server redis DNS:redis-0.redis,DNS:redis-1.redis,DNS:redis-2.redis

cat >kustomization.yaml <<END
namespace: mcxcast
generatorOptions: {disableNameSuffixHash: true}
secretGenerator:
  - {name: mcxcast-passwords, files: [nats, redis]}
  - {name: mcxcast-tokens, files: [viewer, call-control, operator]}
  - {name: mcxcast-keys, files: [transport, key-encryption]}
  - {name: mcxcast-tls, type: kubernetes.io/tls, files: [tls.crt=mcxcast.crt, tls.key=mcxcast.key, ca.crt]}
  - {name: nats-tls, type: kubernetes.io/tls, files: [tls.crt=nats.crt, tls.key=nats.key, ca.crt]}
  - {name: redis-tls, type: kubernetes.io/tls, files: [tls.crt=redis.crt, tls.key=redis.key, ca.crt]}
END
