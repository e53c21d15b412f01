"""The safety path: the table of faults, the protection levels and the limits. See docs/methods/architecture.md."""

from bms.safety.limits import Limits
from bms.safety.protection import Protection

__all__ = ["Limits", "Protection"]
