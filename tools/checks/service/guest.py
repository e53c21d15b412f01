"""A QEMU guest with no network, two CAN controllers on one bus, and a USB serial adapter."""

import contextlib
import json
import os
import re
import select
import shlex
import subprocess
import time
import tty
from pathlib import Path

PATIENCE_S = 3600  # An emulated processor is slow to compile.


class Failure(Exception):
    pass


def expect(holds: object, otherwise: str) -> None:
    if not holds:
        raise Failure(otherwise)


class Guest:
    """`folder` has `vmlinuz`, `initrd` and `disk`. The adapter's other end is the host's `serial_port`."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self._name = folder, name
        self._layers = [folder / "disk"]
        self._qemu: subprocess.Popen[bytes] | None = None
        self._adapter, self._line = os.openpty()
        tty.setraw(self._line)
        self.serial_port = os.ttyname(self._line)

    def boot(self, writes_per_s: int = 0) -> None:
        """Each boot writes to a new qcow2 layer, whose map of written blocks is in QEMU's memory until a flush.

        So a kill loses the first unflushed write to each block, as a drive's cache would, besides the guest's cache.
        """
        layer, below = self.folder / f"{self._name}-{len(self._layers)}.qcow2", self._layers[-1]
        backing = "-b", below, "-F", below.suffix[1:] or "raw"
        subprocess.run(
            ["qemu-img", "create", "-q", "-f", "qcow2", "-o", "cluster_size=4k", *backing, layer], check=True
        )
        self._layers.append(layer)
        options = f"""{_processor()} -m 2048 -nodefaults -display none -no-reboot -nic none
            -kernel vmlinuz -initrd initrd -append 'console=ttyS0 panic=-1 mitigations=off' -serial file:console
            -drive file={layer.name},if=virtio,cache=writeback,throttling.iops-write={writes_per_s}
            -device virtio-serial -chardev stdio,id=agent,signal=off -device virtserialport,chardev=agent,nr=1
            -object can-bus,id=can -device kvaser_pci,canbus=can -device kvaser_pci,canbus=can
            -add-fd fd={self._adapter},set=1 -chardev serial,id=board,path=/dev/fdset/1
            -device qemu-xhci -device usb-serial,chardev=board"""
        command, pipe = ["qemu-system-x86_64", *shlex.split(options)], subprocess.PIPE
        self._qemu = subprocess.Popen(command, cwd=self.folder, stdin=pipe, stdout=pipe, pass_fds=[self._adapter])
        self.attempt("true", patience_s=600)

    def cut_power(self) -> None:
        if self._qemu:
            with contextlib.suppress(BrokenPipeError), self._qemu:
                self._qemu.kill()
            self._qemu = None

    def reboot(self, writes_per_s: int = 0) -> None:
        self.run("systemd-run --on-active=1 --timer-property=AccuracySec=100ms systemctl reboot")
        assert self._qemu
        self._qemu.wait(300)
        self.cut_power()
        self.boot(writes_per_s)

    def attempt(self, command: str, patience_s: float = PATIENCE_S) -> tuple[int, str]:
        """As root. Returns the exit status and the output."""
        assert self._qemu and self._qemu.stdin and self._qemu.stdout
        self._qemu.stdin.write(json.dumps(command).encode() + b"\n")
        self._qemu.stdin.flush()
        answered = select.select([self._qemu.stdout], [], [], patience_s)[0]
        if not (answer := answered and self._qemu.stdout.readline()):
            console = (self.folder / "console").read_text(errors="replace")[-3000:]
            raise Failure(f"the guest does not answer `{command}`. Its console ends:\n{console}")
        status, output = json.loads(answer)
        return status, output.strip()

    def run(self, command: str, status: int = 0) -> str:
        found, output = self.attempt(command)
        expect(found == status, f"`{command}` exited {found} and not {status}:\n{output}")
        return output

    def type(self, command: str, status: int = 0, folder: str = "checkout") -> str:
        """As the owner, in a folder of their home."""
        print(f"    $ {command}")
        output = self.run(f"cd /home/owner/{folder}; runuser -u owner -- bash -ec {shlex.quote(command)}", status)
        for line in output.splitlines():
            print(f"      {line}")
        return output

    def write(self, path: str, text: str) -> None:
        self.run(f"mkdir -p {shlex.quote(os.path.dirname(path))}; printf %s {shlex.quote(text)} >{shlex.quote(path)}")

    def wait_for(self, command: str, patience_s: float = 150) -> str:
        """Until it succeeds."""
        deadline_s = time.monotonic() + patience_s
        while (answer := self.attempt(command))[0]:
            expect(time.monotonic() < deadline_s, f"`{command}` still fails after {patience_s:g} s:\n{answer[1]}")
            time.sleep(1)
        return answer[1]


def _processor() -> str:
    """/dev/kvm alone is not enough: without the processor's support, it can open and then never boot."""
    supported = re.search(r"\b(vmx|svm)\b", Path("/proc/cpuinfo").read_text())
    return "-accel kvm -cpu host" if supported and os.access("/dev/kvm", os.W_OK) else "-accel tcg -cpu Nehalem"
