"""Runs in the guest. Each line from the host is a shell command in JSON, and each answer is its status and output."""

import json
import subprocess
from pathlib import Path

if __name__ == "__main__":
    with (
        open(next(Path("/dev").glob("vport*p1")), "r+b", buffering=0) as port,
        open(port.fileno(), "wb", closefd=False) as answers,
    ):
        for line in port:
            command = "bash", "-ec", json.loads(line)
            done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
            answers.write(json.dumps([done.returncode, done.stdout.decode(errors="replace")]).encode() + b"\n")
            answers.flush()
