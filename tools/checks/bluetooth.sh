#!/usr/bin/env bash
# Runs the Bluetooth tests on Python 3.12 or later, in a copy of the project that borrows the built C, which is abi3.
set -euo pipefail
cd "$(dirname "$0")/../.."
environment=$PWD/.venv/bluetooth

newer_python() {
    for python in ${BLUETOOTH_PYTHON:-} python3 python3.{12..15} "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python; do
        if "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
}

if [ ! "$environment/ready" -nt pyproject.toml ]; then
    python=$(newer_python)
    if [ -z "$python" ]; then
        echo "SKIPPED: the Bluetooth tests need Python 3.12 or later, and none is on the PATH or in pyenv." \
            "Name one in BLUETOOTH_PYTHON."
        exit 0
    fi
    "$python" -m venv --clear --without-pip "$environment"
    "$python" - >"$environment/requirements.txt" <<'PYTHON'
import tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
print(*project["dependencies"], *project["optional-dependencies"]["bluetooth"], "pytest", "hypothesis", sep="\n")
PYTHON
    .venv/bin/pip --python "$environment/bin/python" install -q --no-compile -r "$environment/requirements.txt"
    touch "$environment/ready"
fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir "$scratch/project"
cp -r bms hal tests tools pyproject.toml "$scratch/project"
ln -s "$PWD/config" "$scratch/project/bms/config"
ln -s "$PWD/../shared" "$scratch/shared"
cd "$scratch/project"
"$environment/bin/python" -c 'import aiobmsble' # Without it, the tests would skip and pass.
"$environment/bin/python" -m pytest -q tests/hal/bluetooth "$@"
