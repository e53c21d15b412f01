#!/usr/bin/env bash
# Runs the tests that drive the kernels on a copy of the project, built with ASan and UBSan.
set -euo pipefail
repository=$(cd "$(dirname "$0")/../.." && pwd)
python=$repository/.venv/bin/python
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

mkdir "$scratch/project"
git -C "$repository" ls-files -z | tar -C "$repository" --null -T - -c | tar -C "$scratch/project" -x
cd "$scratch/project"
ln -s ../config bms/config
sanitize="-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
# Python's own flags make signed overflow wrap, which would hide it.
CFLAGS="$sanitize -g -fno-wrapv" LDFLAGS=$sanitize "$python" setup.py -q build_ext --build-lib .

export PYTHONPATH=$PWD ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc
LD_PRELOAD="$(cc -print-file-name=libasan.so) $(cc -print-file-name=libstdc++.so)"
export LD_PRELOAD
"$python" -c 'import os, bms._kernels as built; assert os.path.dirname(built.__file__) == os.path.abspath("bms")'
"$python" -c 'import os, hal._native as built; assert os.path.dirname(built.__file__) == os.path.abspath("hal")'
"$python" -m pytest -q -n 2 --capture=sys tests/kernels tests/bms/estimation/{health,test_error_bounds.py,test_estimator*.py} \
    tests/bms/cell/test_{dfn,model}.py tests/bms/virtual/test_injection.py tests/bms/runtime/test_can_devices.py \
    tests/bms/outputs/can/test_publisher.py tests/bms/loop/test_ticks.py tests/hal/can/test_{signals,tables}.py
