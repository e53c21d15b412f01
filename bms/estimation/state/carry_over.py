"""Decides whether what was learnt is of this pack, and restates it for the present cell file."""

from statistics import fmean

from msgspec.structs import replace

from bms.cell.file import Cell
from bms.cell.model import rested_cells, scale_amounts
from bms.estimation.state.snapshot import DamagedError, Learnt, LearntCell, OtherPackError, Point
from bms.native import Structs, ffi, lib

OTHER_RATING = 1.15  # a smaller ratio is taken for a corrected rating
OTHER_FILE = 0.01  # a smaller change of the file's capacity leaves the SOH as it was
UNWORN_SOH = 0.02  # this close to 1, and before the first cycle, an SOH is only what its file said


def same_size(first_ah: float, second_ah: float) -> bool:
    return max(first_ah, second_ah) < OTHER_RATING * min(first_ah, second_ah)


def window_v(cell: Cell) -> tuple[float, float]:
    return cell.v_min, cell.v_full or cell.v_max


def check_pack(learnt: Learnt, cell: Cell, series: int) -> None:
    if learnt.series != series:
        raise OtherPackError(f"it has {learnt.series} cells in series, not {series}")
    if learnt.chemistry != cell.chemistry:
        raise OtherPackError(f"it is {learnt.chemistry}, not {cell.chemistry}")
    if not same_size(learnt.rated_ah, cell.rated_ah):
        raise OtherPackError(f"it is rated {learnt.rated_ah:.4g} Ah, not {cell.rated_ah:.4g}")


def carried_over(learnt: Learnt, cell: Cell, measured_cells: int) -> Learnt:
    """The cells keep the Ah that they hold between the old voltages, and what is a share of the file follows.

    So a file that is refitted to a worn cell does not count its wear twice, and a narrower window is not wear.
    """
    then = Structs("bms_model")  # the present file, in the old window
    then.array[:] = cell.model.array
    then.c[0].v_min, then.c[0].v_full = learnt.window_v or window_v(cell)
    lib.bms_balance_solve(then.c, ffi.addressof(then.c[0].fresh))
    fresh_ah = max(then.c[0].fresh.capacity_ah, 1e-3 * cell.capacity_ah)

    cells, ratio = learnt.cells, learnt.fresh_ah / fresh_ah
    unworn = all(abs(each.capacity_ah.value / learnt.fresh_ah - 1) < UNWORN_SOH for each in cells)
    if abs(ratio - 1) < OTHER_FILE or (unworn and learnt.cycles < 1):
        ratio = 1.0
    if len(cells) != measured_cells:
        cells = (_as_one(cells),) * measured_cells
    kept = ratio * fresh_ah / learnt.fresh_ah
    points = tuple(point if ratio == 1 else _rescaled(point, ratio) for point in learnt.history)
    try:
        return replace(learnt, cells=tuple(_restated(each, kept, then, cell.model) for each in cells), history=points)
    except ValueError as error:  # The schema's checks hold for the restated values too.
        raise DamagedError(error) from None


def _as_one(cells: tuple[LearntCell, ...]) -> LearntCell:
    weakest = min(cells, key=lambda each: each.capacity_ah.value)
    return replace(weakest, resistance_ohm=fmean(each.resistance_ohm for each in cells))


def _restated(learnt: LearntCell, kept: float, then: Structs, now: Structs) -> LearntCell:
    """`kept` is a factor on the capacity in the old window."""
    amounts = [min(max(amount.value, 0.2), 2.0) for amount in (learnt.lithium, learnt.negative, learnt.positive)]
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
