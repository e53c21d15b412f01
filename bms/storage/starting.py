"""Makes an estimator that carries on from a state folder."""

import logging

from bms.estimation.estimator import Estimator
from bms.estimation.spec import EstimatorSpec
from bms.storage.state import StateStore

log = logging.getLogger(__name__)


def start_estimator(recipe: EstimatorSpec, store: StateStore | None, *, pack_may_change: bool = False) -> Estimator:
    estimator = recipe.build()
    if store and store.restore(estimator, pack_may_change=pack_may_change) and recipe.soc0 is not None:
        log.warning("%s: the saved state is used in place of --soc0", store.path)
    return estimator
