"""Everything needed to make an estimator, in a form that a recording can carry."""

import msgspec

from bms.cell.file import Cell
from bms.estimation.estimator import Estimator
from bms.estimation.side_reactions import Accuracy
from bms.safety.limits import Limits
from bms.safety.protection import Protection


class EstimatorSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    cell_toml: str
    series: int = 1
    parallel: int = 1
    soc0: float | None = None
    estimator: str = "default"
    pack_voltage_only: bool = False
    limits: Limits | None = None
    protection: Protection | None = None
    accuracy: Accuracy | None = None

    def build(self) -> Estimator:
        return Estimator(
            Cell.from_toml(self.cell_toml, "the recorded cell"),
            self.series,
            parallel=self.parallel,
            soc0=self.soc0,
            estimator=self.estimator,
            pack_voltage_only=self.pack_voltage_only,
            limits=self.limits,
            protection=self.protection,
            accuracy=self.accuracy,
        )
