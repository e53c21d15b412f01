"""The public name of `Accuracy`. See docs/methods/side-reactions.md."""

from bms.estimation.side_reactions import Accuracy

__all__ = ["Accuracy"]
