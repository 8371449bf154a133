# Paths are relative to this file. The addresses are in targets/, so the rest needs no change elsewhere.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [rules.yml]

alerting:
  alertmanagers:
    - file_sd_configs:
        - files: [targets/alertmanager.yml]

# One job for each book, with all of its instances.
scrape_configs:
  - job_name: tailwatch
    authorization:
      credentials_file: ../demo-tokens/prometheus
    file_sd_configs:
      - files: [targets/tailwatch.yml]
