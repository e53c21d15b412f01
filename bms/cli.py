"""The `bms` command. Each subcommand is a module of `bms.commands`, imported only when it is needed."""

import argparse
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence

from bms.process.terminal import MESSAGES, printable
from bms.storage.leftovers import report_leftovers
from hal.errors import InputError

COMMANDS = (
    "init",
    "check",
    "run",
    "plant",
    "replay",
    "report",
    "faults",
    "soc",
    "cell",
    "simulate",
    "bound",
    "fit",
    "convert",
    "charge",
    "dbc",
)


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    # BLAS reads this as it loads. Our matrices are small, so more threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # The locale may lack ° or a letter of a name.
    args = _parser(argv[:1] if argv and argv[0] in COMMANDS else COMMANDS).parse_args(argv)
    logging.basicConfig(format="%(message)s", level=logging.WARNING, handlers=[MESSAGES])
    # These libraries warn about every oddity of a DBC or a bus; what matters is reported in our own words.
    for library in ("can", "cantools"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    if out := getattr(args, "out", None):
        report_leftovers(out)
    try:
        status = args.run(args)
        sys.stdout.flush()
    except InputError as error:
        print(printable(f"bms {args.command}: {error}", keep="\n"), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Python flushes once more at exit, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status


def _parser(commands: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bms",
        description="Estimates a battery pack's charge, health and condition. It never replaces hardware protection.",
        epilog="`bms run` shows a virtual pack. `bms COMMAND --help` has each command's flags, and examples.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in commands:
        module = importlib.import_module(f"bms.commands.{name}")
        description = module.__doc__ or ""
        subparser = subparsers.add_parser(
            name,
            help=description.partition("\n")[0].replace("%", "%%"),
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(subparser)
        subparser.set_defaults(run=module.run)
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version  # Slow to import, so argparse's own action is not used.

        print(f"bms-runtime {version('bms-runtime')}")
        parser.exit()
