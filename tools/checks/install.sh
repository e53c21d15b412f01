#!/usr/bin/env bash
# Installs the committed tree from a wheel and from a git URL, each into a new environment, and runs it elsewhere.
# The commands of the README and of the guide to logs run against the wheel.
set -euo pipefail
repository=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone -q "$repository" source
# The wheel is built from the source archive, so that a file missing from either shows.
"$repository/.venv/bin/python" -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
rm -rf source

# Runs the code blocks of the README and of the guide to logs as they stand, with these two in front of the real commands.
run_readme() (
    make() { grep -Eq "^make $1( |$)" "$repository/.ci/run"; } # CI runs these itself.
    bms() { if [ "$1" = run ]; then command bms "$@" --duration 2; else command bms "$@"; fi; }

    sed -En '/^```(sh)?$/,/^```$/{/^```/!p}' "$repository"/{README.md,docs/guides/analysing-logs.md} >readme.sh
    grep -q '^bms run ' readme.sh
    grep -q '^bms fit ' readme.sh
    trap 'echo "a command of the manual failed: $BASH_COMMAND" >&2' ERR
    set -E
    . ./readme.sh >/dev/null
    pip install -q --disable-pip-version-check "$1[all]"
)

for origin in dist/*.whl "git+file://$repository"; do
    rm -rf .venv
    "${PYTHON:-python3}" -m venv .venv
    .venv/bin/pip install -q --disable-pip-version-check "$origin"
    .venv/bin/bms run --duration 5 >run.log
    grep -Eq 'running .* SOC [0-9].* frames sent [1-9]' run.log
    .venv/bin/bms plant --can virtual:check --duration 0 >/dev/null
    .venv/bin/python -c 'import bms._kernels, hal._native'
    diff -r -x 'install*' "$repository/deploy" .venv/share/bms
    if [[ $origin == *.whl ]]; then run_readme "$origin"; fi
    echo "ok: $origin"
done
