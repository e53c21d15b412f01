"""The public name of `error_bound`. See docs/methods/side-reactions.md."""

from bms.estimation.error_bounds import Bound, error_bound

__all__ = ["Bound", "error_bound"]
