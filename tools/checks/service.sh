#!/usr/bin/env bash
# Makes a disk with Debian, systemd, this checkout and the last release, and runs tools/checks/service on it under QEMU.
# Needs root, and Debian on x86-64. The guest has no network: its packages and wheels are fetched here.
set -euo pipefail
repository=$(cd "$(dirname "$0")/../.." && pwd)
last_release=d44f5b5
scratch=$(mktemp -d -p /var/tmp)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

. "$repository/tools/checks/guest.sh"
need_packages mmdebstrap e2fsprogs qemu-utils git
fetch_kernel
mkdir -p guest/root
make_initrd virtio_pci virtio_blk virtio_console crc32c_generic ext4 <<'INIT'
mkdir /dev
mount -t devtmpfs dev /dev
mount -t ext4 /dev/vda /root
exec switch_root /root /sbin/init
INIT

echo "Making the guest's disk."
suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' "Codename: $suite" | sed -n 1p)
of_the_guide=$(sed -n 's/^sudo apt install //p' "$repository/docs/reference/deployment.md" | xargs)
mmdebstrap --quiet --variant=apt --include="$of_the_guide" \
    --include=systemd-sysv,udev,dbus,sudo,kmod,iproute2,can-utils,mosquitto,mosquitto-clients "$suite" root "$mirror"
mkdir -p root/usr/lib/modules
mv "kernel/lib/modules/$release" root/usr/lib/modules/

chroot root useradd --create-home --shell /bin/bash owner
echo 'owner ALL=(ALL) NOPASSWD: ALL' >root/etc/sudoers.d/owner
echo guest >root/etc/hostname
echo '127.0.0.1 localhost guest' >root/etc/hosts
cp "$repository/tools/checks/service/agent.py" root/usr/local/sbin/
cp "$repository/tools/checks/service/agent.service" root/etc/systemd/system/
chroot root systemctl --quiet enable agent
chroot root systemctl --quiet disable mosquitto 2>/dev/null

home=root/home/owner
mkdir "$home/checkout" "$home/last-release"
git -C "$repository" archive "$last_release" | tar -x -C "$home/last-release"
git -C "$repository" ls-files -z --cached --others --exclude-standard |
    tar -c -C "$repository" --null --ignore-failed-read -T - | tar -x -C "$home/checkout"

# The wheelhouse stands for PyPI.
python_version=$(chroot root /usr/bin/python3 -c 'import sysconfig; print(sysconfig.get_python_version())')
"$repository/.venv/bin/python" - "$home"/*/pyproject.toml >requirements <<'PYTHON'
import sys, tomllib
for path in sys.argv[1:]:
    tables = tomllib.load(open(path, "rb"))
    project = tables["project"]
    print(*tables["build-system"]["requires"], *project["dependencies"], *project["optional-dependencies"]["mqtt"], sep="\n")
PYTHON
"$repository/.venv/bin/pip" download --quiet --only-binary=:all: --python-version "$python_version" \
    --dest root/srv/wheelhouse -r requirements
printf '[global]\nno-index = true\nfind-links = /srv/wheelhouse\n' >root/etc/pip.conf
# These two builds are not on trial, and are far quicker outside the emulator. The last release's waits in /srv.
env -i PATH=/usr/sbin:/usr/bin chroot root bash -e >build.log 2>&1 <<'BUILD' || { cat build.log; exit 1; }
cd /home/owner/last-release
eval "$(sed -n '/-m venv \/opt\/bms/s/sudo //gp' docs/deployment.md)"
cp -r ../checkout /tmp/source
/opt/bms/bin/pip wheel --no-deps --wheel-dir ../checkout/dist/wheels /tmp/source
mv /opt/bms /srv/last-release
rm -r /tmp/source
chown -R owner: /home/owner
BUILD
mke2fs -q -t ext4 -E lazy_itable_init=0 -d root disk 4G >/dev/null

cd "$repository"
.venv/bin/python -u -m tools.checks.service "$scratch" "$@"
