"""The experiments of Zhou's chapters 3 and 4 and appendix B, on the product's side-reaction kernels."""

from typing import NamedTuple

import numpy as np

from bms import Estimator
from bms.cell.file import Cell
from bms.cell.load import load_cell
from bms.estimation.side_reactions import Accuracy, SideReactionPlant, file_rate_a
from bms.native import Floats, Structs, lib

LFP, LMO = load_cell("zhou-lfp"), load_cell("zhou-lmo")
STEP_S = 0.2
IDEAL = {"noise_v": 1e-7, "model_error_v": 0.0, "current_error_a": 0.0, "soc_error": 0.0}


class Trial(NamedTuple):
    cell: Cell
    soc0: float
    current_a: Floats
    film_ohm: float = 0.0
    ageing: float = 1.0

    @property
    def rate_a(self) -> float:
        return self.ageing * file_rate_a(self.cell)

    @property
    def time_s(self) -> Floats:
        return STEP_S * np.arange(len(self.current_a))

    @property
    def dt_s(self) -> Floats:
        return np.diff(self.time_s, prepend=0.0)

    @property
    def plant(self) -> SideReactionPlant:
        return SideReactionPlant(self.cell, self.dt_s, self.current_a, 25.0)

    def truth(self, **changes: float) -> np.ndarray:
        return self.plant.run(self.soc0, **{"rate_a": self.rate_a, "film_ohm": self.film_ohm} | changes)

    def moved_v(self, **changes: float) -> Floats:
        """How far such a change moves each voltage."""
        return np.abs(self.truth(**changes)["voltage_v"] - self.truth()["voltage_v"])

    def estimate(
        self, method: str, voltage_v: Floats, *, current_a: Floats | None = None, wrong_by: float = 0.0, **errors: float
    ) -> dict[str, Floats]:
        accuracy = Accuracy(**IDEAL | errors)
        estimator = Estimator(self.cell, soc0=self.soc0 + wrong_by, estimator=method, accuracy=accuracy)
        return estimator.run(self.dt_s, self.current_a if current_a is None else current_a, voltage_v)

    def to_a_limit(self, after_row: int = 0) -> "Trial":
        """Cut where the current first drives the voltage past one."""
        voltage_v = self.truth()["voltage_v"]
        beyond = np.where(self.current_a < 0, voltage_v > self.cell.v_max, voltage_v < self.cell.v_min)
        beyond[: after_row + 1] = False
        return self._replace(current_a=self.current_a[: beyond.argmax()]) if beyond.any() else self


def constant_a(cell: Cell, c_rate: float) -> Floats:
    return np.full(int(1.1 * 3600 / (abs(c_rate) * STEP_S)), c_rate * cell.rated_ah)


def charge(cell: Cell, c_rate: float, film_ohm: float = 0.0) -> Trial:
    return Trial(cell, 0.0, constant_a(cell, -c_rate), film_ohm).to_a_limit()


def cycle(cell: Cell, c_rate: float) -> Trial:
    charge_a = charge(cell, c_rate).current_a
    return Trial(cell, 0.0, np.r_[charge_a, constant_a(cell, c_rate)]).to_a_limit(len(charge_a))


def error_of(estimate: dict[str, Floats], truth: np.ndarray, name: str = "side_current_a") -> Floats:
    return np.abs(estimate[name] / truth[name] - 1)


def settled_s(error: Floats, within: float = 0.01) -> float:
    """From when on the error stays so small."""
    return STEP_S * (np.flatnonzero(error > within).max(initial=-1) + 1)


def fixed_slopes(trial: Trial, slopes: Floats, unexplained_v: Floats) -> Floats:
    """The product's filter for the rate and the SOC's error, on sensitivities that it may not revise."""
    state, means = Structs("bms_side_reaction_filter").c, np.empty((len(slopes), 2))
    lib.bms_side_reaction_start_filter(state, [0.05 * trial.cell.capacity_ah, 0.01, 0.0, 0.0])
    for row, ((by_rate, by_soc), voltage_v) in enumerate(zip(slopes.tolist(), unexplained_v.tolist(), strict=True)):
        innovation_v = voltage_v - by_rate * state[0].mean[0] - by_soc * state[0].mean[1]
        lib.bms_side_reaction_update(state, [[innovation_v, [by_rate, by_soc], IDEAL["noise_v"] ** 2]])
        means[row] = state[0].mean[0], state[0].mean[1]
    return means


def two_step_errors(trial: Trial, wrong_by: float = 0.01) -> dict[str, Floats]:
    """The rate's relative error in each form of the filter, from an SOC that is too high."""
    rate_a, truth = trial.rate_a, trial.truth()

    def modelled_v(shift: float = wrong_by, rate_a: float = 0.0) -> Floats:
        return trial.truth(soc_shift=shift, rate_a=rate_a)["voltage_v"]

    by_rate = (modelled_v(rate_a=rate_a) - modelled_v()) / rate_a
    tangent = (modelled_v(wrong_by + 1e-6) - modelled_v(wrong_by - 1e-6)) / 2e-6
    secant = (modelled_v(rate_a=rate_a) - truth["voltage_v"]) / wrong_by  # (4.75)
    cases = {
        "linear": (tangent, by_rate * rate_a - tangent * wrong_by),
        "tangent": (tangent, truth["voltage_v"] - modelled_v()),
        "secant": (secant, truth["voltage_v"] - modelled_v()),
    }
    errors = {
        name: np.abs(fixed_slopes(trial, np.c_[by_rate, by_soc], unexplained_v)[:, 0] / rate_a - 1)
        for name, (by_soc, unexplained_v) in cases.items()
    }
    product = trial.estimate("two-step", truth["voltage_v"], wrong_by=wrong_by, soc_error=wrong_by)
    return errors | {"product": error_of(product, truth)}
