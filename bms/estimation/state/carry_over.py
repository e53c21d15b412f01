"""Decides whether what was learnt is of this pack, and restates it for the present cell file."""

import math
from statistics import fmean

import numpy as np
from msgspec.structs import astuple, replace

from bms.cell.file import Cell
from bms.cell.model import rested_cells, scale_amounts
from bms.estimation.state.snapshot import AsNew, DamagedError, Learnt, LearntCell, OtherPackError, Point
from bms.native import Floats, Structs, ffi, lib

OTHER_RATING = 1.15  # a smaller ratio is taken for a corrected rating
LEAST_SHARE = 0.2  # of the file's amounts; the kernels hold no less
UNWORN_SOH = 0.02  # this close to 1, and before the first cycle, an SOH is only what its file said


def same_size(first_ah: float, second_ah: float) -> bool:
    return max(first_ah, second_ah) < OTHER_RATING * min(first_ah, second_ah)


def same_rating(learnt: Learnt, cell: Cell) -> bool:
    return math.isclose(learnt.rated_ah, cell.rated_ah, rel_tol=1e-4)  # A file rounds it.


def window_v(cell: Cell) -> tuple[float, float]:
    return cell.v_min, cell.v_full or cell.v_max


def check_pack(learnt: Learnt, cell: Cell, series: int) -> None:
    if learnt.series != series:
        raise OtherPackError(f"it has {learnt.series} cells in series, not {series}")
    if learnt.chemistry != cell.chemistry:
        raise OtherPackError(f"it is {learnt.chemistry}, not {cell.chemistry}")
    if not same_size(learnt.rated_ah, cell.rated_ah):
        raise OtherPackError(f"it is rated {learnt.rated_ah:.4g} Ah, not {cell.rated_ah:.4g}")


def carried_over(learnt: Learnt, cell: Cell, measured_cells: int, *, running: bool = False) -> Learnt:
    """The cells keep the Ah that they hold between the old voltages, and what is a share of the file follows.

    The reference of their health follows too, so neither a file that is fitted to a worn cell nor another window moves
    the SOH. Only a corrected rating does. A pack that has measured nothing believes the file, unless it is `running`.
    """
    then = Structs("bms_model")  # the present file, in the old window
    then.array[:] = cell.model.array
    then.c[0].v_min, then.c[0].v_full = learnt.window_v or window_v(cell)
    lib.bms_balance_solve(then.c, ffi.addressof(then.c[0].fresh))
    fresh_ah = max(then.c[0].fresh.capacity_ah, 1e-3 * cell.capacity_ah)

    cells = learnt.cells if len(learnt.cells) == measured_cells else (_as_one(learnt.cells),) * measured_cells
    shares = [each.capacity_ah.value / learnt.fresh_ah for each in cells]
    unworn = all(abs(share - 1) < UNWORN_SOH for share in shares) and learnt.as_new == AsNew()
    believes_file = unworn and learnt.cycles < 1 and not running
    kept = fresh_ah / learnt.fresh_ah if believes_file else 1.0
    absorbed = _absorbed(cells, fmean(shares), fresh_ah / learnt.fresh_ah)
    try:
        restated = tuple(_restated(_less(each, absorbed), kept, then, cell.model) for each in cells)
        if believes_file:
            return replace(learnt, cells=restated)
        rerated = 1.0 if same_rating(learnt, cell) else cell.rated_ah / learnt.rated_ah
        weakest = shares.index(min(shares))
        before, after = _shares(cells[weakest], learnt.fresh_ah), _shares(restated[weakest], cell.capacity_ah)
        as_new = AsNew(*(rerated * np.array(astuple(learnt.as_new)) * after / before).tolist())
        points = tuple(point if rerated == 1 else _rescaled(point, 1 / rerated) for point in learnt.history)
        return replace(learnt, cells=restated, as_new=as_new, history=points)
    except ValueError as error:  # The schema's checks hold for the restated values too.
        raise DamagedError(error) from None


def _shares(learnt: LearntCell, file_ah: float) -> Floats:
    """In the order of `AsNew`."""
    shares = [learnt.negative.value, learnt.positive.value, learnt.lithium.value, learnt.capacity_ah.value / file_ah]
    return np.maximum(shares, LEAST_SHARE)


def _absorbed(cells: tuple[LearntCell, ...], share: float, file_share: float) -> Floats:
    """What a new file already has of each amount's wear: as much as it has of the capacity's.

    `share` is the cells' capacity and `file_share` the new file's, both over the old file's.
    """
    part = 0.0 if abs(1 - share) < UNWORN_SOH else min(max((1 - file_share) / (1 - share), 0.0), 1.0)
    return np.mean([_shares(each, 1.0)[:-1] for each in cells], axis=0) ** part


def _less(learnt: LearntCell, absorbed: Floats) -> LearntCell:
    negative, positive, lithium = (1 / absorbed).tolist()
    return replace(
        learnt,
        negative=learnt.negative.times(negative),
        positive=learnt.positive.times(positive),
        lithium=learnt.lithium.times(lithium),
    )


def _as_one(cells: tuple[LearntCell, ...]) -> LearntCell:
    weakest = min(cells, key=lambda each: each.capacity_ah.value)
    return replace(weakest, resistance_ohm=fmean(each.resistance_ohm for each in cells))


def _restated(learnt: LearntCell, kept: float, then: Structs, now: Structs) -> LearntCell:
    """`kept` is a factor on the capacity in the old window."""
    amounts = [
        min(max(amount.value, LEAST_SHARE), 2.0) for amount in (learnt.lithium, learnt.negative, learnt.positive)
    ]
    amounts[0] = min(amounts[0], _room_for_lithium(now, *amounts[1:]))
    worn = [rested_cells(model, 0.5) for model in (then, now)]
    for model, cells in zip((then, now), worn, strict=True):
        scale_amounts(model, cells, *amounts)
    old, new = (cells.c[0].balance for cells in worn)
    if not (old.capacity_ah > 0 and new.capacity_ah > 0):
        raise ValueError("a cell's amounts leave it no capacity")
    # Capacity is proportional to the three amounts together.
    factor = kept * learnt.capacity_ah.value / old.capacity_ah
    soc = learnt.soc
    if soc is not None:
        below_ah = (old.theta_n_empty - new.theta_n_empty) * new.negative_ah
        soc = min(max((below_ah + soc * old.capacity_ah) / new.capacity_ah, 0.0), 1.0)
    return replace(
        learnt,
        soc=soc,
        capacity_ah=learnt.capacity_ah.times(kept * new.capacity_ah / old.capacity_ah),
        negative=learnt.negative.times(factor),
        positive=learnt.positive.times(factor),
        lithium=learnt.lithium.times(factor),
    )


def _room_for_lithium(model: Structs, negative: float, positive: float) -> float:
    """As the kernels hold it, since separate estimates of the three amounts need not make a cell."""
    fresh = model.c[0].fresh
    return float(0.98 * (negative * fresh.negative_ah + positive * fresh.positive_ah) / fresh.lithium_ah)


def _rescaled(point: Point, ratio: float) -> Point:
    losses = {name: 1 - ratio * (1 - getattr(point, name)) for name in ("lli", "lam_n", "lam_p")}
    return replace(point, soh=ratio * point.soh, soh_error=ratio * point.soh_error, **losses)
