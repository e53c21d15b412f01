"""A battery-management runtime: model-based state of charge, health and fault estimation."""

from bms.estimate import COLUMNS, Estimate
from bms.estimator import Estimator
from hal.errors import InputError

__all__ = ["COLUMNS", "Estimate", "Estimator", "InputError"]
