# The settings of the Compose file. As it stands, everything listens on this host's loopback alone.
# docs/settings.md lists every key.

media:
  # For handsets and controlling functions on other hosts, give this host's address.
  bind: 127.0.0.1
  # A single edge has nobody to hand its calls to, and takes them back when it restarts.
  drainTimeout: 1s
  linger: 1s
