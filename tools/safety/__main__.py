"""Measures the branch coverage of the safety path, and runs its mutants.

It fails if a branch of a mutated file or of bms/safety is not reached, or if the surviving mutants are not exactly
those that survivors.toml explains.
"""

import json
import runpy
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from pathlib import Path

from tools.safety.mutants import SWITCH, with_mutants

SAFETY = Path("kernels/safety")
MUTATED = [SAFETY / f"{name}.c" for name in ("protection", "debounce", "derating", "ride_through")]
MUTATION_TESTS = [
    f"tests/{SAFETY}/test_{name}.py"
    for name in ("protection", "debounce", "ride_through", "thermometers", "current_sensor", "open_switch")
]
COVERAGE_TESTS = [f"tests/{SAFETY}", "tests/bms/safety", "tests/bms/virtual/test_injection.py"]
SUITE = ["-m", "tools.safety.suite"]


def run(*command: str | Path) -> None:
    if subprocess.run(command).returncode:
        sys.exit(f"failed: {' '.join(map(str, command[:4]))} ...")


def compiled(source: Path, work: Path, *flags: str) -> Path:
    out = work / f"{'_'.join(source.with_suffix('').parts[-3:])}.o"
    run("cc", "-c", "-fPIC", "-w", "-Ikernels", f"-I{sysconfig.get_path('include')}", *flags, source, "-o", out)
    return out


def linked(objects: list[Path], library: Path) -> Path:
    run("cc", "-shared", "--coverage", *objects, "-lm", "-o", library)
    return library


def report_coverage(objects: dict[Path, Path]) -> bool:
    whole = True
    for source, built in objects.items():
        files = json.loads(subprocess.check_output(["gcov", "-b", "--json-format", "--stdout", built]))["files"]
        lines = [line for file in files if file["file"].endswith(str(source)) for line in file["lines"]]
        branches = [(line["line_number"], branch["count"]) for line in lines for branch in line["branches"]]
        missed = [number for number, count in branches if not count]
        where = f"; missed on lines {', '.join(map(str, sorted(set(missed))))}" if missed else ""
        print(f"{source}: {len(branches) - len(missed)} of {len(branches)} branches{where}", flush=True)
        whole &= not (missed and source in MUTATED)
    return whole


def check_coverage(objects: dict[Path, Path], work: Path) -> bool:
    library, data = linked(list(objects.values()), work / "covered.so"), f"--data-file={work / 'coverage'}"
    coverage = [sys.executable, "-m", "coverage"]
    run(*coverage, "run", data, "--branch", "--include=bms/safety/*", *SUITE, library, *COVERAGE_TESTS)
    python_whole = not subprocess.run([*coverage, "report", data, "-m", "--fail-under=100"]).returncode
    return report_coverage({source: objects[source] for source in objects if SAFETY in source.parents}) and python_whole


def check_mutants(objects: dict[Path, Path], work: Path) -> bool:
    names: list[str] = []
    texts = {source: with_mutants(source, names) for source in MUTATED} | {Path("switch.c"): SWITCH}
    for source, text in texts.items():
        (work / source.name).write_text(text)
        objects = objects | {source: compiled(work / source.name, work)}
    library, out = linked(list(objects.values()), work / "mutants.so"), work / "survivors.json"
    run(sys.executable, *SUITE, library, "--mutants", str(len(names)), out, *MUTATION_TESTS)
    survivors = {names[number] for number in json.loads(out.read_text())}
    groups = tomllib.loads(Path(__file__).with_name("survivors.toml").read_text())["group"]
    explained = {name for group in groups for name in group["mutants"]}
    print(f"{len(names) - len(survivors)} of {len(names)} mutants killed, {len(survivors & explained)} explained")
    for name in sorted(survivors ^ explained):
        print(f"{'survives unexplained' if name in survivors else 'is listed, but does not survive'}: {name}")
    return survivors == explained


def main() -> int:
    build = runpy.run_path("kernels/build.py")
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        build["ffi"].emit_c_code(str(work / "module.c"))
        objects = {
            source: compiled(source, work, "--coverage" if SAFETY in source.parents else "-O1")
            for source in build["SOURCES"]
        }
        objects[work / "module.c"] = compiled(work / "module.c", work)
        return int(not all([check_coverage(objects, work), check_mutants(objects, work)]))


if __name__ == "__main__":
    sys.exit(main())
