"""A battery-management runtime: model-based state of charge, health and fault estimation."""

import importlib
from typing import TYPE_CHECKING

from hal.errors import InputError

if TYPE_CHECKING:
    from bms.estimator import COLUMNS, Estimate, Estimator
    from bms.runtime import Runtime, TickResult

__all__ = ["COLUMNS", "Estimate", "Estimator", "InputError", "Runtime", "TickResult"]


def __getattr__(name: str) -> object:
    """On first use, so that the command can settle how NumPy loads."""
    if name not in __all__:
        raise AttributeError(f"module 'bms' has no attribute {name!r}")
    module = "bms.runtime" if name in ("Runtime", "TickResult") else "bms.estimator"
    globals()[name] = value = getattr(importlib.import_module(module), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
