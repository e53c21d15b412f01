#!/usr/bin/env bash
# Runs tools/checks/socketcan_trial.py on Debian's kernel under QEMU, for hosts whose own kernel has no CAN. Needs Debian on
# x86-64. The guest has no network, and sees the host's files read-only.
set -euo pipefail
repository=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

if ! dpkg -s qemu-system-x86 busybox-static cpio kmod iproute2 >/dev/null 2>&1; then
    apt-get update
    apt-get install -y --no-install-recommends qemu-system-x86 busybox-static cpio kmod iproute2
fi
package=$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ { print $2 }')
release=${package#linux-image-}
apt-get download -qq "$package" 2>/dev/null
dpkg-deb -x ./*.deb kernel
depmod -b kernel "$release"

mkdir -p guest/{bin,host,modules}
cp /bin/busybox guest/bin/
modules=$(modprobe -d kernel -S "$release" --show-depends -a virtio_pci 9pnet_virtio 9p vcan can_raw |
    awk '$1 == "insmod" && !seen[$2]++ { print $2 }')
for module in $modules; do
    cp "$module" guest/modules/
    basename "$module" >>guest/order
done
printf '%s' "$repository" >guest/repository
cat >guest/init <<'INIT'
#!/bin/busybox sh
/bin/busybox --install /bin
for module in $(cat /order); do insmod "/modules/$module"; done
mount -t 9p -o trans=virtio,ro,msize=512000,cache=loose host /host
mount -t proc proc /host/proc
mount -t devtmpfs dev /host/dev
mount -t tmpfs scratch /host/run
PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/run chroot /host /bin/sh -c \
    'cd "$0" && ip link add vcan0 type vcan && .venv/bin/python -m tools.checks.socketcan_trial vcan0' "$(cat /repository)"
echo "trial exited $?"
poweroff -f
INIT
chmod +x guest/init
(cd guest && find . | cpio --quiet -o -H newc) >initrd

timeout 900 qemu-system-x86_64 -cpu Nehalem -m 1024 -nographic -no-reboot -nic none \
    -kernel "kernel/boot/vmlinuz-$release" -initrd initrd -append "console=ttyS0 quiet panic=-1" \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap </dev/null | tee console
grep -q "trial exited 0" console
