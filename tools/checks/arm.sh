#!/usr/bin/env bash
# Checks the kernels on emulated ARM, and then the runtime from dist/wheels, whose check takes the arguments.
set -euo pipefail
cd "$(dirname "$0")/../.."
python=${BMS_PYTHON:-.venv/bin/python}
export OPENBLAS_NUM_THREADS=1 # as in the service

tools/arm/install_tools.sh gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm
status=0
"$python" -u -m tools.arm.check || status=1
"$python" -u -m tools.arm.runtime_check "$@" || status=1
exit $status
