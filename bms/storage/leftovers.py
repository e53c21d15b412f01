"""Finds the partial outputs of commands that were killed before they could finish them."""

import contextlib
import glob
import logging
import os
import shlex
from pathlib import Path

log = logging.getLogger(__name__)


def report_leftovers(out: str | Path) -> None:
    """They are never removed, since one may be all that is left of a long run."""
    target = Path(os.path.realpath(out))
    with contextlib.suppress(OSError):
        for partial in sorted(target.parent.glob(f".{glob.escape(target.name[:40])}.{'[0-9a-f]' * 8}.part")):
            tag = partial.suffixes[-2].lstrip(".")
            log.warning(
                "%s: %d bytes of an unfinished output. Unless another bms is still writing it, delete it or "
                "recover it with: %s",
                partial,
                partial.stat().st_size,
                shlex.join(["mv", str(partial), str(target.with_name(f"recovered-{tag}-{target.name}"))]),
            )
