# Scrapes one of each service on their default ports, as the Compose file runs them.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yaml]

scrape_configs:
  - job_name: mcxcast
    static_configs:
      - targets: ["127.0.0.1:7201", "127.0.0.1:7202", "127.0.0.1:7203", "127.0.0.1:7204", "127.0.0.1:7205"]
