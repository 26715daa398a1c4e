#!/bin/sh
# Installs the independent implementations that the tests check us against.
# Servers (NATS, Redis, Prometheus, freeDiameter) are not listed: their packages start daemons,
# so the tests unpack them into a cache instead.
set -eu

missing=""
need() { command -v "$1" >/dev/null 2>&1 || missing="$missing $2"; }
PATH="$PATH:/usr/sbin:/sbin"
need cc build-essential
need ffmpeg ffmpeg
need tshark tshark
need sipp sip-tester
need chromium chromium
need ip iproute2
need openssl openssl
need unzip unzip
[ -e /usr/include/srtp2/srtp.h ] || missing="$missing libsrtp2-dev"
[ -n "$missing" ] || exit 0

if ! command -v apt-get >/dev/null 2>&1; then
  echo "The tests need these packages (Debian's names):$missing" >&2
  exit 1
fi
as_root=""
[ "$(id -u)" = 0 ] || as_root="sudo"
echo "Installing for the tests:$missing" >&2
$as_root apt-get update -qq
# shellcheck disable=SC2086
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >/dev/null
