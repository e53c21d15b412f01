"""A battery-management runtime: model-based state of charge, health and fault estimation."""

import importlib
from typing import TYPE_CHECKING

from hal.errors import InputError

if TYPE_CHECKING:
    from bms.estimation.estimator import COLUMNS, Estimate, Estimator
    from bms.runtime.bank import Bank, BankResult
    from bms.runtime.core import Runtime, TickResult

__all__ = ["COLUMNS", "Bank", "BankResult", "Estimate", "Estimator", "InputError", "Runtime", "TickResult"]
_MODULES = {
    **dict.fromkeys(("Runtime", "TickResult"), "bms.runtime.core"),
    **dict.fromkeys(("Bank", "BankResult"), "bms.runtime.bank"),
}


def __getattr__(name: str) -> object:
    """On first use, so that the command can settle how NumPy loads."""
    if name not in __all__:
        raise AttributeError(f"module 'bms' has no attribute {name!r}")
    module = _MODULES.get(name, "bms.estimation.estimator")
    globals()[name] = value = getattr(importlib.import_module(module), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
