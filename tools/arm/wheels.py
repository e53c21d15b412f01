"""Builds into dist/wheels what pip would otherwise have to compile on ARM. Run it with `make wheels`."""

import re
import shutil
import tempfile
import tomllib
from pathlib import Path

from tools.arm.debian import BEAGLEBONE, PI, Environment, System, run
from tools.arm.targets import ROOT

WHEELS = ROOT / "dist/wheels"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
# PyPI has no wheels of these for armv7. cantools needs bitstruct. NumPy and cffi come from Debian.
NOT_ON_PYPI = {PI: (), BEAGLEBONE: ("msgspec", "bitstruct")}
OLDEST_GLIBC_MINOR = 17  # pip knows no older manylinux on ARM
GLIBC_LIBRARIES = re.compile(r"lib[cm]\.so\.6|ld-linux-\w+\.so\.\d")


def glibc_minor(headers: str) -> int:
    """The oldest glibc 2.x that can load modules whose `objdump -p` is this."""
    if others := [name for name in re.findall(r"NEEDED +(\S+)", headers) if not GLIBC_LIBRARIES.fullmatch(name)]:
        raise RuntimeError(f"a wheel needs {', '.join(others)}, which its tag cannot promise")
    return max([OLDEST_GLIBC_MINOR, *map(int, re.findall(r"GLIBC_2\.(\d+)", headers))])


def publish(environment: Environment, wheel: Path) -> Path:
    """Copies it to WHEELS, tagged by what its modules need."""
    system = environment.system
    with tempfile.TemporaryDirectory() as folder:
        shutil.unpack_archive(wheel, folder, "zip")
        modules = sorted(Path(folder).rglob("*.so"))
        minor = glibc_minor(system.target.tool("objdump", "-p", *modules))
        tags = [f"--platform-tag=manylinux_2_{minor}_{system.machine}"]
        if all(module.name.endswith(".abi3.so") for module in modules):
            tags += ["--abi-tag=abi3", "--python-tag=cp" + re.sub(r"\D", "", PROJECT["requires-python"])]
        name = run(environment.python, "-m", "wheel", "tags", *tags, shutil.copy(wheel, folder)).strip()
        return Path(shutil.copy(Path(folder, name), WHEELS))


def build(system: System) -> list[Path]:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        environment = Environment(system, scratch / "venv", system_packages=True)
        # A copy, so that nothing built for this machine gets in.
        built = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "*.so", "__pycache__")
        environment.build(
            "--no-build-isolation", "-w", scratch, shutil.copytree(ROOT, scratch / "source", ignore=built)
        )
        wheels = list(scratch.glob("*.whl"))
        for name in NOT_ON_PYPI[system]:
            requirement = next((each for each in PROJECT["dependencies"] if each.startswith(name)), name)
            kept = system.root / "opt/wheels" / requirement
            if not any(kept.glob("*.whl")):
                environment.build("-w", kept, requirement)
            wheels += kept.glob("*.whl")
        return [publish(environment, wheel) for wheel in wheels]


def main() -> None:
    shutil.rmtree(WHEELS, ignore_errors=True)
    WHEELS.mkdir(parents=True)
    for system in NOT_ON_PYPI:
        print(*(wheel.relative_to(ROOT) for wheel in build(system)), sep="\n")


if __name__ == "__main__":
    main()
