"""Builds the kernels and the C example for each processor, and runs them."""

import runpy
import subprocess
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
WARNINGS = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Werror"]
with chdir(ROOT):
    BUILD = runpy.run_path("kernels/build.py")
FLAGS, SOURCES = BUILD["FLAGS"], [ROOT / source for source in BUILD["SOURCES"]]


class Target(NamedTuple):
    name: str
    prefix: str
    flags: str = ""
    emulator: str = ""
    bare: bool = False

    def tool(self, name, *arguments, folder=None):
        command = [self.prefix + name, *map(str, arguments)]
        return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout

    def compile(self, *arguments, folder=None):
        includes = [f"-I{ROOT / 'kernels'}", f"-I{EXAMPLES}"]
        self.tool("gcc", *FLAGS, *WARNINGS, *self.flags.split(), *includes, *arguments, folder=folder)

    def build_kernels(self, scratch):
        assert len({source.name for source in SOURCES}) == len(SOURCES), "two objects would have one name"
        (scratch / self.name).mkdir()
        self.compile("-c", *SOURCES, folder=scratch / self.name)

    def link(self, scratch, folder, source=EXAMPLES / "monitor.c"):
        """`folder` holds pack_setup.h."""
        program = folder / self.name / source.stem
        program.parent.mkdir(exist_ok=True)
        if self.bare:
            port = [EXAMPLES / "port_cortex_m4f.c", "-T", EXAMPLES / "cortex_m4f.ld"]
            port += ["-nostartfiles", "--specs=nano.specs", "-Wl,--gc-sections"]
        else:
            port = [EXAMPLES / "port_stdio.c", "-static"]
        self.compile(f"-I{folder}", source, *port, *sorted((scratch / self.name).glob("*.o")), "-lm", "-o", program)
        return program

    def run(self, program, readings=b""):
        """The doubles that it writes."""
        command = [*self.emulator.split(), program]
        if not self.bare:
            done = subprocess.run(command, input=readings, stdout=subprocess.PIPE, check=True, timeout=600)
            return np.frombuffer(done.stdout)
        (program.parent / "readings.bin").write_bytes(readings)
        subprocess.run(command, cwd=program.parent, stdin=subprocess.DEVNULL, check=True, timeout=600)
        return np.fromfile(program.parent / "results.bin")


NATIVE = Target("native", "")
AARCH64 = Target("aarch64", "aarch64-linux-gnu-", "", "qemu-aarch64 -cpu cortex-a53")
ARMHF = Target("armhf", "arm-linux-gnueabihf-", "", "qemu-arm -cpu cortex-a8")
CORTEX_M4F = Target(
    "cortex-m4f",
    "arm-none-eabi-",
    "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -Os -ffunction-sections -fdata-sections"
    " -DBMS_MAX_CELLS=32 -DBMS_MAX_CONDITIONS=4 -DBMS_FAULT_EVENTS=128",
    "qemu-system-arm -machine mps2-an386 -display none -monitor none -serial none -semihosting -kernel",
    bare=True,
)
