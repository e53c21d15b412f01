"""A coverage-guided fuzz run over the parsers. Needs `pip install atheris`.

python -m tools.fuzz [--seconds 60] [TARGET ...]

It prints the executions of each target, and exits 1 if one failed. Inputs that found new code or a failure are kept
under build/fuzz, and the next run starts from the former.
"""

import argparse
import logging
import re
import subprocess
import sys
import tempfile
from pathlib import Path

KEPT = Path(__file__).parents[2] / "build" / "fuzz"
MAX_INPUT_BYTES = 32_768
HANG_S = 10


def fuzz_here(name: str, seconds: int, scratch: Path) -> None:
    """Ends the process."""
    import atheris

    with atheris.instrument_imports(include=["bms", "hal"]):
        from tools.fuzz.targets import TARGETS

    logging.disable()
    target, corpus = TARGETS[name](scratch), KEPT / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = {"max_total_time": seconds, "max_len": MAX_INPUT_BYTES, "timeout": HANG_S, "artifact_prefix": f"{corpus}-"}
    atheris.Setup([name, str(corpus), "-print_final_stats=1", *(f"-{k}={v}" for k, v in flags.items())], target.run)
    atheris.Fuzz()


def fuzz_apart(name: str, seconds: int) -> bool:
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "tools.fuzz", name, "--seconds", str(seconds), "--scratch", scratch]
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace")
    runs, edges = (
        ["0", *re.findall(pattern, done.stdout)][-1] for pattern in (r"executed_units: (\d+)", r"cov: (\d+)")
    )
    print(f"{name:16}{int(runs):10,} executions{edges:>6} edges  {'FAILED' if done.returncode else 'ok'}", flush=True)
    if done.returncode:
        lines = [
            line[:200] for line in done.stdout.splitlines() if not line.startswith(("#", "INFO:", "WARNING:", "stat::"))
        ]
        print(*lines[-30:], sep="\n", flush=True)
    return not done.returncode


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET")
    parser.add_argument("--seconds", type=int, default=60, help="for each target")
    parser.add_argument("--scratch", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.scratch:
        fuzz_here(args.targets[0], args.seconds, args.scratch)

    from tools.fuzz.targets import TARGETS  # Late, since the fuzzing process must instrument it.

    if args.seconds < 1 or not set(args.targets) <= TARGETS.keys():
        parser.error(f"give at least one second, and targets among {', '.join(TARGETS)}")
    passed = [fuzz_apart(name, args.seconds) for name in args.targets or TARGETS]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
