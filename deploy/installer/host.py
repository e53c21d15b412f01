"""The machine that is installed on: its paths, and its programs."""

import os
import shlex
import subprocess
from pathlib import Path

USER = "bms"
SERVICE = "bms.service"
HIDDEN_FOLDERS = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")  # by the unit's ProtectHome and PrivateTmp
_SHOWN_LINES = 20


class InstallError(Exception):
    """Its text names the cause and the mend."""


class Host:
    def __init__(self, root: Path = Path("/")) -> None:
        self.root = root
        self.program = root / "opt/bms"
        self.new_program = root / "opt/bms.new"
        self.old_program = root / "opt/bms.old"
        self.command = root / "usr/local/bin/bms"
        self.settings = root / "etc/bms"
        self.pack = self.settings / "pack.toml"
        self.units = root / "etc/systemd/system"

    def attempt(self, *command: object, **variables: str) -> subprocess.CompletedProcess[str]:
        words, environment = list(map(str, command)), os.environ | variables
        try:
            return subprocess.run(
                words, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
            )
        except OSError as error:
            return subprocess.CompletedProcess(words, 127, "", f"{words[0]}: {error.strerror}")

    def run(self, *command: object, mend: str = "") -> str:
        """Returns what it prints."""
        done = self.attempt(*command)
        if done.returncode:
            ending = (done.stdout + done.stderr).strip().splitlines()[-_SHOWN_LINES:]
            lines = [f"`{shlex.join(done.args)}` failed:", *(f"    {line}" for line in ending), mend]
            raise InstallError("\n".join(lines).strip())
        return done.stdout

    def unit_is(self, state: str, unit: str) -> bool:
        """`state` is `active` or `enabled`."""
        return not self.attempt("systemctl", f"is-{state}", "--quiet", unit).returncode

    def unit_property(self, unit: str, name: str) -> str:
        return self.attempt("systemctl", "show", "--value", f"--property={name}", unit).stdout.strip()

    def unit_variable(self, unit: str, name: str) -> str:
        """With the owner's drop-ins applied."""
        assignments = (word.partition("=") for word in shlex.split(self.unit_property(unit, "Environment")))
        return {key: value for key, _, value in assignments}.get(name, "")


def is_under(path: str | Path, folders: tuple[str | Path, ...]) -> bool:
    """Whether it, or what it links to, lies in one of them."""
    forms = Path(os.path.abspath(path)), Path(os.path.realpath(path))
    return any(form.is_relative_to(folder) for form in forms for folder in folders)
