#!/usr/bin/env bash
# Runs the tests that need Chromium or Mosquitto, and installs what is missing.
set -euo pipefail
cd "$(dirname "$0")/../.."
export PATH=$PATH:/usr/sbin

if ! { command -v chromium && command -v mosquitto; } >/dev/null; then
    as_root=$([ "$(id -u)" = 0 ] || echo sudo)
    $as_root apt-get update
    $as_root apt-get install -y --no-install-recommends chromium mosquitto openssl fonts-dejavu-core
fi
.venv/bin/pip install -q -e '.[dev,browser]'
.venv/bin/pytest -q -m programs "$@"
