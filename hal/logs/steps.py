"""Tells a clock's readings from the steps between them."""

import itertools
from collections.abc import Sequence

SAMPLE_LINES = 500


def runs_on(times_s: Sequence[float], least_rises: int) -> bool:
    """Steps stay level or fall as often as they rise. A clock falls only where frames are out of order."""
    rises = sum(after > before for before, after in itertools.pairwise(times_s))
    falls = sum(after < before for before, after in itertools.pairwise(times_s))
    return rises >= max(least_rises, 4 * falls)
