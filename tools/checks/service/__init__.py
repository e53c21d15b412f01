"""The service under systemd, in a guest. `make test-service` prepares the guest and runs this."""
