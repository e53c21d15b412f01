#!/usr/bin/env bash
# Runs tools/checks/socketcan_trial.py on Debian's kernel under QEMU, for hosts whose own kernel has no CAN. Needs Debian on
# x86-64. The guest has no network, and sees the host's files read-only.
set -euo pipefail
repository=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

. "$repository/tools/checks/guest.sh"
need_packages iproute2
fetch_kernel
mkdir -p guest/host
printf '%s' "$repository" >guest/repository
make_initrd virtio_pci 9pnet_virtio 9p vcan can_raw <<'INIT'
mount -t 9p -o trans=virtio,ro,msize=512000,cache=loose host /host
mount -t proc proc /host/proc
mount -t devtmpfs dev /host/dev
mount -t tmpfs scratch /host/run
PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/run chroot /host /bin/sh -c \
    'cd "$0" && ip link add vcan0 type vcan && .venv/bin/python -m tools.checks.socketcan_trial vcan0' "$(cat /repository)"
echo "trial exited $?"
poweroff -f
INIT

timeout 900 qemu-system-x86_64 -cpu Nehalem -m 1024 -nographic -no-reboot -nic none \
    -kernel vmlinuz -initrd initrd -append "console=ttyS0 quiet panic=-1" \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap </dev/null | tee console
grep -q "trial exited 0" console
