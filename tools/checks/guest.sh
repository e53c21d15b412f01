# Sourced by the checks that boot Debian's kernel under QEMU. They need Debian on x86-64, and work in the current folder.

need_packages() {
    local package missing=()
    for package in qemu-system-x86 busybox-static cpio kmod "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    # A fresh machine may have the packages, but no lists in which to find the kernel.
    if ((${#missing[@]})) || ! apt-cache show linux-image-amd64 >/dev/null 2>&1; then
        apt-get update
        apt-get install -y --no-install-recommends "${missing[@]}"
    fi
}

# Unpacks the kernel and its modules into `kernel`, links `vmlinuz`, and sets `release`.
fetch_kernel() {
    local package
    package=$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ { print $2 }')
    release=${package#linux-image-}
    apt-get download -qq "$package" 2>/dev/null
    dpkg-deb -x "$package"_*.deb kernel
    [ -e kernel/lib ] || ln -s usr/lib kernel/lib
    depmod -b kernel "$release"
    ln -s "kernel/boot/vmlinuz-$release" vmlinuz
}

# Packs the folder `guest` as `initrd`, which loads the named modules and then runs the script on standard input.
make_initrd() {
    local module
    mkdir -p guest/{bin,modules}
    cp /bin/busybox guest/bin/
    printf '#!/bin/busybox sh\n/bin/busybox --install /bin\n' >guest/init
    for module in $(modprobe -d kernel -S "$release" --show-depends -a "$@" |
        awk '$1 == "insmod" && !seen[$2]++ { print $2 }'); do
        cp "$module" guest/modules/
        echo "insmod /modules/${module##*/}" >>guest/init
    done
    cat >>guest/init
    chmod +x guest/init
    (cd guest && find . | cpio --quiet -o -H newc) >initrd
}
