"""Changes a running estimator's cell."""

from bms.estimation.estimator import Estimator
from bms.estimation.spec import EstimatorSpec


def adopt(estimator: Estimator, spec: EstimatorSpec) -> None:
    """Rebuilds it from what it has learnt. It stays the same object, since the saver, recorders and users hold it."""
    successor = spec.build()
    successor.restore(estimator.snapshot(), resume=True)
    successor.charging = estimator.charging  # The charge controller holds this one.
    if estimator.health.deferred:
        successor.health.defer()
    estimator.__dict__ = successor.__dict__
