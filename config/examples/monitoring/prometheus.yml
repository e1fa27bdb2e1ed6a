# prometheus --config.file prometheus.yml
rule_files:
  - alerts.yml

scrape_configs:
  # One job for each cluster, with every node of it.
  - job_name: anabranch
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:9780"]
    # Where the listener needs a login: a user with DESCRIBE on the cluster.
    # basic_auth:
    #   username: prometheus
    #   password_file: /etc/prometheus/anabranch.password
