"""Counts the instructions that a program executes under qemu-user, from the emulator's trace."""

import re
import subprocess
from collections import Counter

# Arithmetic and comparisons on two doubles at once, and on one.
VECTOR = re.compile(r"\sf(?!mov)\w+\s+v\d+\.2d")
SCALAR = re.compile(r"\sf(?!mov)\w+\s+d\d+")


def count(target, program, readings, settling_steps):
    """For each function, after the first `settling_steps`: all instructions, and aarch64's on doubles."""
    symbols = target.tool("nm", program)
    step_address = int(re.search(r"^(\w+) T bms_pack_step$", symbols, re.MULTILINE)[1], 16) & ~1  # Thumb's bit
    (program.parent / "readings.bin").write_bytes(readings)
    command = [*target.emulator.split(), "-d", "in_asm,exec,nochain", program]
    blocks, visits, block, steps, step_line = {}, Counter(), [], 0, None
    with (
        open(program.parent / "readings.bin", "rb") as source,
        subprocess.Popen(command, stdin=source, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as run,
    ):
        for line in run.stderr:
            if line.startswith("Trace"):
                if block:  # a block is listed just before its first visit
                    blocks[line], block = block, []
                    if int(line.split("/")[1], 16) == step_address:
                        step_line = line
                steps += line == step_line
                if steps > settling_steps:
                    visits[line] += 1
            elif line.startswith("0x"):
                block.append(line)
    if run.returncode or steps <= settling_steps:
        raise RuntimeError(f"{target.name}: the traced run failed")
    every, vector, scalar = Counter(), Counter(), Counter()
    for line, times in visits.items():
        function = line.partition("] ")[2].strip()
        every[function] += times * len(blocks[line])
        vector[function] += times * sum(bool(VECTOR.search(text)) for text in blocks[line])
        scalar[function] += times * sum(bool(SCALAR.search(text)) for text in blocks[line])
    return every, vector, scalar
