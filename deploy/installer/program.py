"""Builds the next /opt/bms beside the one in use, which stays as it is."""

import hashlib
import re
import shutil
import sys
import sysconfig
import tempfile
import tomllib
from pathlib import Path

from installer.host import HIDDEN_FOLDERS, Host, InstallError, is_under

_DISTRIBUTION = "bms-runtime"
_SOURCE_PATTERNS = (
    *("pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "LICENSE", "deploy/*.*"),
    *(f"{folder}/**/*" for folder in ("bms", "hal", "kernels", "config")),
)
_STAMP = "built-from"
_USERS_EXTRAS = ("bluetooth", "charge", "fit", "mqtt", "xlsx")
_COMPILER_MEND = "Run `sudo apt install python3-dev gcc libffi-dev` and check the network, or give --wheels DIR."


def takes_numpy_from_debian() -> bool:
    """PyPI has no NumPy or cffi for 32-bit ARM. Python is asked, since a 64-bit kernel may run a 32-bit system."""
    return str(sysconfig.get_config_var("MULTIARCH")).startswith("arm-")


class Program:
    """`folder` is the installed environment for as long as that will do, and otherwise the new one."""

    def __init__(self, host: Host, checkout: Path, wheels: Path | None) -> None:
        self._host, self._checkout, self._wheels = host, checkout, wheels
        self.folder = host.program
        self.notes: list[str] = []
        project = tomllib.loads((checkout / "pyproject.toml").read_text("utf-8"))["project"]
        self._extras = {extra: set(map(_name, project["optional-dependencies"][extra])) for extra in _USERS_EXTRAS}

    @property
    def is_new(self) -> bool:
        return self.folder != self._host.program

    @property
    def python(self) -> Path:
        return self.folder / "bin/python"

    def build(self) -> None:
        files, stamp = self._source_files(), self.folder / _STAMP
        digest = hashlib.sha256(sys.version.encode())
        for path in files:
            digest.update(path.name.encode() + path.read_bytes())
        if stamp.exists() and stamp.read_text() == digest.hexdigest() and self._runs():
            return
        print(f"Building from {self._wheels or self._checkout}. This can take some minutes.", flush=True)
        self._make_environment()
        if self._wheels:
            mend = f"{self._wheels} has no wheel for this processor and Python. Run `make wheels`, or omit --wheels."
            only_ours = "--no-deps", "--no-index", "--find-links", self._wheels, _DISTRIBUTION
            self._host.run(*self._pip_install, *only_ours, mend=mend)
            self._add(_DISTRIBUTION)
        else:
            self._compile(files)
        self._keep_additions()
        self._host.run(self.python, "-I", "-m", "bms", "run", "--duration", 0, "--quiet", mend="The build is broken.")
        (self.folder / _STAMP).write_text(digest.hexdigest())

    def add_extra(self, extra: str) -> None:
        if extra == "bluetooth" and sys.version_info < (3, 12):
            raise InstallError(
                "Bluetooth needs Python 3.12 or later, and this is 3.11. Use Debian 13, run this command with a newer "
                "Python, or read the board by cable."
            )
        if self._extras[extra] <= _distributions(self.folder).keys():
            return
        if not self.is_new:
            self.folder = shutil.copytree(self.folder, self._host.new_program, symlinks=True)
        self._add(f"{_DISTRIBUTION}[{extra}]")
        self.notes.append(f"Added the extra `{extra}`.")

    def readdress(self) -> None:
        """Scripts name their environment's folder, which is about to be renamed."""
        old, new = bytes(self._host.new_program), bytes(self._host.program)
        for path in (self.folder / "pyvenv.cfg", *self.folder.glob("bin/*")):
            if path.is_file() and not path.is_symlink() and b"\0" not in (content := path.read_bytes()):
                path.write_bytes(content.replace(old, new))

    @property
    def _pip_install(self) -> tuple[object, ...]:
        return self.python, "-I", "-m", "pip", "install", "--quiet", "--disable-pip-version-check"

    def _runs(self) -> bool:
        return not self._host.attempt(self.python, "-I", "-m", "bms", "--version").returncode

    def _source_files(self) -> list[Path]:
        if not self._wheels:
            found = (path for pattern in _SOURCE_PATTERNS for path in self._checkout.glob(pattern) if path.is_file())
            return sorted(path for path in found if path.suffix not in (".pyc", ".so", ".o"))
        if not any(self._wheels.glob("bms_runtime-*.whl")):
            raise InstallError(f"{self._wheels}: has no wheel of {_DISTRIBUTION}. Give the folder of `make wheels`.")
        return sorted(self._wheels.glob("*.whl"))

    def _make_environment(self) -> None:
        if is_under(sys.base_prefix, HIDDEN_FOLDERS):
            raise InstallError(f"The service cannot reach {sys.base_prefix}. Run this command with /usr/bin/python3.")
        self.folder = self._host.new_program
        options = ["--system-site-packages"] * takes_numpy_from_debian()
        self._host.run(sys.executable, "-m", "venv", *options, self.folder, mend="Run `sudo apt install python3-venv`.")
        check = "import cffi, numpy; assert numpy.lib.NumpyVersion(numpy.__version__) >= '1.26.0'"
        if options and self._host.attempt(self.python, "-I", "-c", check).returncode:
            raise InstallError(
                "On 32-bit ARM, NumPy 1.26 or later and cffi must come from the system. Use Debian 13, and run "
                "`sudo apt install python3-numpy python3-cffi`."
            )

    def _compile(self, files: list[Path]) -> None:
        # In a copy, so that root leaves nothing in the checkout, and nothing stale there gets in.
        with tempfile.TemporaryDirectory() as folder:
            for path in files:
                copy = folder / path.relative_to(self._checkout)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, copy)
            self._host.run(*self._pip_install, "--prefer-binary", folder, mend=_COMPILER_MEND)

    def _add(self, requirement: str) -> None:
        """A folder that has every wheel needs no network."""
        local = ("--find-links", self._wheels) if self._wheels else ()
        if local and not self._host.attempt(*self._pip_install, "--no-index", *local, requirement).returncode:
            return
        mend = "Check the network, or put the missing wheel in the folder of --wheels."
        self._host.run(*self._pip_install, "--prefer-binary", *local, requirement, mend=mend)

    def _keep_additions(self) -> None:
        """The extras and packages that the owner has put into the environment in use."""
        old, new = _distributions(self._host.program), _distributions(self.folder)
        extras = [f"{_DISTRIBUTION}[{extra}]" for extra, names in self._extras.items() if names <= old.keys()]
        by_name = [name for name, path in old.items() if (path / "REQUESTED").exists() and name not in new]
        for requirement in extras + by_name:
            try:
                self._add(requirement)
                self.notes.append(f"Kept {requirement}.")
            except InstallError:
                self.notes.append(f"Could not keep {requirement}. Add it with {self._host.program}/bin/pip.")


def _distributions(folder: Path) -> dict[str, Path]:
    found = folder.glob("lib/python*/site-packages/*.dist-info")
    return {_name(path.name.partition("-")[0]): path for path in found}


def _name(requirement: str) -> str:
    return re.sub(r"[_.]", "-", re.split(r"[^\w.-]", requirement)[0]).lower()
