#!/usr/bin/env bash
# Installs any missing cross compilers and emulators from Debian, then runs tools/arm/check.py.
set -euo pipefail
repository=$(cd "$(dirname "$0")/../.." && pwd)

missing=()
for package in gcc-aarch64-linux-gnu libc6-dev-arm64-cross gcc-arm-linux-gnueabihf libc6-dev-armhf-cross \
    gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-user qemu-system-arm; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
done
if ((${#missing[@]})); then
    as_root=()
    ((EUID == 0)) || as_root=(sudo)
    "${as_root[@]}" apt-get update -q
    "${as_root[@]}" apt-get install -q -y --no-install-recommends "${missing[@]}"
fi

cd "$repository"
exec "${BMS_PYTHON:-.venv/bin/python}" -u -m tools.arm.check
