"""What every paper's script returns, and draws with."""

from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.figure import Figure


class Finding(NamedTuple):
    case: str  # with its place in the paper
    paper: str
    ours: str  # always formatted from this run's numbers


class Reproduction(NamedTuple):
    title: str
    introduction: str  # what is tested, and how to read the table
    findings: Sequence[Finding]
    substitutes: Sequence[str]  # for what the paper does not print
    differences: Sequence[str]  # and their causes
    plot: Figure

    def markdown(self) -> str:
        rows = [("case", "paper", "ours"), ("---",) * 3, *self.findings]
        parts = [f"## {self.title}", self.introduction, "\n".join(f"| {' | '.join(row)} |" for row in rows)]
        for heading, items in (("Our set-up", self.substitutes), ("Where ours differs", self.differences)):
            if items:
                parts += [f"**{heading}**", "\n".join(f"- {item}" for item in items)]
        return "\n\n".join(parts) + "\n"


def figure(rows: int, columns: int) -> tuple[Figure, list]:
    """A figure and its axes, row by row."""
    plot = Figure(figsize=(5.0 * columns, 3.4 * rows), dpi=110, layout="constrained")
    return plot, list(plot.subplots(rows, columns, squeeze=False).flat)
