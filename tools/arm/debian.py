"""Debian's Python for ARM, unpacked under build/arm and run by qemu-user, with no chroot and no binfmt handler."""

import os
import shlex
import shutil
import subprocess
import zlib
from pathlib import Path
from typing import NamedTuple

from tools.arm.targets import AARCH64, ARMHF, ROOT, Target

CACHE = ROOT / "build/arm"
_TO_RUN = ("python3", "python3-venv", "libstdc++6")  # Any system has the last, for apt, and NumPy needs it.
_TO_BUILD = ("libpython3-dev", "python3-cffi", "python3-setuptools", "python3-wheel")


class System(NamedTuple):
    target: Target
    architecture: str  # Debian's name
    machine: str  # the wheels' name
    release: int
    packages: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.target.name}, Debian {self.release}"

    @property
    def root(self) -> Path:
        return CACHE / f"debian{self.release}-{self.architecture}-{zlib.crc32(' '.join(self.packages).encode()):08x}"

    def emulator(self) -> list[str]:
        # Only the wheels may be imported, and compiling every module at every start is slow.
        return [*self.target.emulator.split(), "-L", str(self.root), "-U", "PYTHONPATH,PYTHONDONTWRITEBYTECODE"]

    def unpack(self) -> None:
        if self.root.exists():
            return
        partial = self.root.with_suffix(".part")
        shutil.rmtree(partial, ignore_errors=True)
        CACHE.mkdir(parents=True, exist_ok=True)
        suite = {12: "bookworm", 13: "trixie"}[self.release]
        options = ["--quiet", "--variant=extract", "--mode=chrootless", f"--architectures={self.architecture}"]
        run("mmdebstrap", *options, f"--include={','.join(self.packages)}", suite, partial, _mirror())
        # These links are made by the packages' scripts, which have not run.
        if not (partial / "lib").exists():
            (partial / "lib").symlink_to("usr/lib")
        for library in partial.glob("usr/lib/*/*/lib*.so.3"):
            if library.parent.name in ("blas", "lapack"):
                (library.parents[1] / library.name).symlink_to(library.relative_to(library.parents[1]))
        partial.rename(self.root)


PI = System(AARCH64, "arm64", "aarch64", 13, _TO_RUN + _TO_BUILD)
OLDER_PI = System(AARCH64, "arm64", "aarch64", 12, _TO_RUN)
BEAGLEBONE = System(ARMHF, "armhf", "armv7l", 13, (*_TO_RUN, *_TO_BUILD, "python3-numpy"))


class Environment:
    """A new virtual environment. `python` is a script that starts the emulator, so it can start itself as a child."""

    def __init__(self, system: System, folder: Path, *, system_packages: bool) -> None:
        system.unpack()
        self.system, self.python = system, folder / "bin/python"
        options = ["--without-pip", *["--system-site-packages"] * system_packages]
        run(*system.emulator(), system.root / "usr/bin/python3", "-m", "venv", *options, folder)
        self._interpreter = folder / "bin/python3"
        emulator, interpreter = system.emulator(), shlex.quote(str(self._interpreter))
        emulator[0] = shutil.which(emulator[0]) or emulator[0]
        self.python.unlink()
        self.python.write_text(f'#!/bin/sh\nexec {shlex.join(emulator)} -0 "$0" {interpreter} "$@"\n')
        self.python.chmod(0o755)
        # Unpacked, its modules are compiled once and not at every call.
        self._pip = system.root / "opt/pip"
        if not self._pip.exists():
            shutil.unpack_archive(next(system.root.glob("usr/share/python-wheels/pip-*.whl")), self._pip, "zip")

    def install(self, *arguments: object) -> None:
        """From wheels alone, with no compiler on the path. pip reads the processor's ABI from its own executable."""
        emulator, *options = self.system.emulator()
        command = shutil.which(emulator), *options, self._interpreter, self._pip / "pip"
        run(*command, "install", "--quiet", "--no-compile", "--only-binary=:all:", *arguments, PATH=self.python.parent)

    def build(self, *arguments: object) -> None:
        """Debian's Python calls its compiler by the name that the cross compiler has here."""
        (python_headers,) = self.system.root.glob("usr/include/python3.*")
        flags = shlex.join(["-g0", f"-I{python_headers}", "-idirafter", str(python_headers.parent)])
        run(self.python, self._pip / "pip", "wheel", "--quiet", "--no-deps", *arguments, CPPFLAGS=flags)


def run(*command: object, may_warn: bool = True, **variables: object) -> str:
    """Returns what it prints, and shows its errors only if it fails."""
    words = list(map(str, command))
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    done = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=3600)
    if done.returncode or (done.stderr and not may_warn):
        raise RuntimeError(f"{shlex.join(words)} exited {done.returncode}:\n{(done.stdout + done.stderr)[-4000:]}")
    return done.stdout


def _mirror() -> str:
    mirrors = run("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian").split()
    if not mirrors:
        raise RuntimeError("apt knows no Debian mirror; use a Debian machine, and run `apt-get update`")
    return mirrors[0]
