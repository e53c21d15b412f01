"""Plans /etc/bms: the pack file, and the files that it names and the service could not reach."""

import os
import re
import tomllib
from pathlib import Path

from installer.changes import File
from installer.host import HIDDEN_FOLDERS, Host, InstallError, is_under
from installer.needs import Needs, owners_home

_FILE_KEY = r"""(?<![\w-])["']?(?:cell|dbc|log|profile|(?:password|ca|cert|key)_file)["']?\s*=\s*"""
_STRING = r"""'[^'\n]*'|"(?:[^"\\\n]|\\.)*["]"""
# Comments and other strings are matched too, so that nothing inside them is taken for a key.
_NAMED_FILE = re.compile(rf"#[^\n]*|(?P<key>{_FILE_KEY})(?P<string>{_STRING})|{_STRING}")
_SYSTEM_FOLDERS = ("etc", "opt", "srv", "usr", "var/lib")


def plan_settings(host: Host, needs: Needs) -> dict[Path, File]:
    """A file beside the pack file or below it keeps its name. Any other gets a new one in the installed copy."""
    pack = Path(needs.path)
    system = tuple(host.root / folder for folder in _SYSTEM_FOLDERS)
    hidden = tuple(host.root / folder[1:] for folder in HIDDEN_FOLDERS)
    origins = {host.pack: pack, host.settings / "mqtt.env": host.settings / "mqtt.env"}  # by installed path
    files: dict[Path, File] = {}
    reached = {needs.path}

    def stays(path: str | Path) -> bool:
        return is_under(path, system) and not is_under(path, hidden)

    def install(found: re.Match[str]) -> str:
        if not found["string"]:
            return found[0]
        name = Path(tomllib.loads(f"name = {found['string']}")["name"])
        origin = pack.parent / _expanded(name)
        if str(origin) not in needs.files:
            return found[0]
        reached.add(str(origin))
        if name.is_absolute() and stays(name):
            return found[0]
        is_below = not (_expanded(name).is_absolute() or ".." in name.parts)
        target = host.settings / (name if is_below else name.name)
        while origins.setdefault(target, origin) != origin:
            target = target.with_name(f"other-{target.name}")
        files[target] = File(origin.read_bytes(), secret=str(origin) in needs.secrets, keeps_copy=True)
        new_name = target.relative_to(host.settings)
        return found[0] if new_name == name else found["key"] + _toml_string(str(new_name))

    text = _NAMED_FILE.sub(install, needs.text)
    for path in needs.files:
        if os.path.isabs(path) and path not in reached and not stays(path):
            raise InstallError(f'{pack}: the service could not read {path}. Name it in the form key = "file".')
    content = pack.read_bytes() if text == needs.text else text.encode()
    return files | {host.pack: File(content, keeps_copy=True)}


def _expanded(name: Path) -> Path:
    return Path(owners_home(), *name.parts[1:]) if name.parts[:1] == ("~",) else name.expanduser()


def _toml_string(text: str) -> str:
    return '"' + re.sub(r'["\\\0-\x1f\x7f]', lambda found: f"\\u{ord(found[0]):04x}", text) + '"'
