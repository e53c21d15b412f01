#!/usr/bin/env bash
# Runs `make test` on a copy of the project with nothing beside it. The copy borrows the environment and the built C.
set -euo pipefail
repository=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

mkdir "$scratch/project"
cd "$repository"
{ git ls-files -z; printf '%s\0' bms/_kernels*.so hal/_native*.so; } | tar --null -T - -c | tar -C "$scratch/project" -x
cd "$scratch/project"
ln -s "$repository/.venv" .venv
ln -s ../config bms/config

export PYTHONPATH=$PWD
.venv/bin/python -P -c 'import os, bms; assert os.path.dirname(bms.__file__) == os.path.abspath("bms")'
# A rebuild would point the borrowed environment at this copy.
make --old-file=.venv/built --old-file=.venv/dev test
