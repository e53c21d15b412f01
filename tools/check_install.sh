#!/usr/bin/env bash
# Installs the committed tree from a wheel and from a git URL, each into a new environment, and runs it elsewhere.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone -q "$repository" source
# The wheel is built from the source archive, so that a file missing from either shows.
"$repository/.venv/bin/python" -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
rm -rf source

for origin in dist/*.whl "git+file://$repository"; do
    rm -rf environment
    "${PYTHON:-python3}" -m venv environment
    environment/bin/pip install -q --disable-pip-version-check "$origin"
    environment/bin/bms run --duration 5 >run.log
    grep -Eq 'running .* SOC [0-9].* frames sent [1-9]' run.log
    environment/bin/bms plant --can virtual:check --duration 0 >/dev/null
    echo "ok: $origin"
done
