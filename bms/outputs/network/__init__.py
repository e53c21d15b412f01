"""What a run tells the network: a web page, JSON, Prometheus metrics and MQTT, all from one status document."""
