"""Changes files so that a power cut leaves each whole, says what it did, and can take it all back."""

import itertools
import os
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from installer.host import HIDDEN_FOLDERS, USER, is_under


class File(NamedTuple):
    content: bytes
    secret: bool = False  # Only root and the service may read it.
    keeps_copy: bool = False  # What it replaces is the owner's work.


class Changes:
    def __init__(self) -> None:
        self.said: list[str] = []
        self._undo: list[Callable[[], object]] = []

    def on_undo(self, step: Callable[[], object]) -> None:
        self._undo.append(step)

    def undo(self) -> list[Exception]:
        """Returns the failures. One of them must not keep the later steps from bringing the service back."""
        failures = []
        while self._undo:
            try:
                self._undo.pop()()
            except Exception as error:
                failures.append(error)
        return failures

    def write(self, path: Path, file: File) -> bool:
        """False if it was so already."""
        is_hidden = path.is_symlink() and is_under(path, HIDDEN_FOLDERS)
        if path.is_file() and not is_hidden and path.read_bytes() == file.content:
            return False
        self._make_folder(path.parent)
        staged = path.with_name(f".{path.name}.part")
        self.on_undo(partial(staged.unlink, missing_ok=True))
        with open(staged, "wb", opener=partial(os.open, mode=0o600)) as stream:
            stream.write(file.content)
            if file.secret:
                shutil.chown(staged, group=USER)
            staged.chmod(0o640 if file.secret else 0o644)
            stream.flush()
            os.fsync(stream.fileno())
        kept = ""
        if file.keeps_copy and path.exists():
            names = (path.with_name(f"{path.name}.replaced-{number}") for number in itertools.count(1))
            copy = next(name for name in names if not os.path.lexists(name))
            os.link(path, copy, follow_symlinks=False)
            self.on_undo(partial(copy.replace, path))
            kept = f", and kept the old one as {copy.name}"
        else:
            self._remember(path)
        staged.replace(path)
        self.said.append(f"Wrote {path}{kept}.")
        return True

    def remove(self, path: Path) -> bool:
        if not path.exists():
            return False
        self._remember(path)
        path.unlink()
        self.said.append(f"Removed {path}.")
        return True

    def link(self, path: Path, target: Path) -> None:
        if not os.path.lexists(path):
            self._make_folder(path.parent)
            path.symlink_to(target)
            self.on_undo(path.unlink)
            self.said.append(f"Linked {path}.")
        elif os.path.realpath(path) != os.path.realpath(target):
            self.said.append(f"Left {path}, which is another program. The service's own is {target}.")

    def rename(self, path: Path, target: Path) -> None:
        path.rename(target)
        self.on_undo(partial(target.rename, path))

    def _remember(self, path: Path) -> None:
        if path.exists():
            self.on_undo(partial(path.write_bytes, path.read_bytes()))
        else:
            self.on_undo(partial(path.unlink, missing_ok=True))

    def _make_folder(self, folder: Path) -> None:
        if not folder.exists():
            self._make_folder(folder.parent)
            folder.mkdir()
            self.on_undo(folder.rmdir)
