"""A virtual pack or bank as `bms plant` runs it: what its devices hear, and a row of the truth."""

from collections.abc import Sequence

from bms.cell.model import CellString
from bms.pack.file import Pack
from bms.plant.build import make_virtual_pack
from bms.plant.build_bank import make_virtual_bank
from hal.interface import Quantity, Reported, Sample

_PACK = ("current_a", "voltage_v", "temperature_c", "true_soc", "true_soc_min", "true_soc_max")
_CELLS = ("true_anode_v", "true_cell_min_v", "true_cell_max_v", "true_core_c", "true_soh", "true_lli")


class PackBench:
    def __init__(self, pack: Pack, temperature_counts: Sequence[int]) -> None:
        self._sensed, self._cells = make_virtual_pack(pack, max(temperature_counts, default=0))
        self.follower, self.columns = self._sensed.follower, [*_PACK, *_CELLS]

    def read(self, now_s: float) -> list[list[Sample] | None]:
        return [_with_soc(self._sensed.read(now_s), now_s, self._cells.pack_soc)]

    def truth(self) -> tuple[float, ...]:
        return self._sensed.current_a, *_state_of(self._cells)


class BankBench:
    """The bank has a pack's columns, with the extremes of all strings, and each string has them after its name."""

    def __init__(self, pack: Pack, temperature_counts: Sequence[int]) -> None:
        self._sensed, self._truth = make_virtual_bank(pack, temperature_counts)
        self._devices = [self._sensed.source(index, "") for index in range(len(pack.strings) + bool(pack.sources))]
        self.follower = self._sensed.follower
        own = [f"{string.name}.{column}" for string in pack.strings for column in (*_PACK, *_CELLS)]
        self.columns = [*_PACK, *_CELLS, *own]

    def read(self, now_s: float) -> list[list[Sample] | None]:
        heard = [device.read(now_s) for device in self._devices]
        socs = [*(cells.pack_soc for cells in self._truth.cells.values()), self._truth.soc]
        plugged_in = [*(wiring.plugged_in for wiring in self._sensed.wiring), True]
        return [_with_soc(samples, now_s, socs[n]) if plugged_in[n] else None for n, samples in enumerate(heard)]

    def truth(self) -> tuple[float, ...]:
        truth = self._truth
        rows = [(current_a, *_state_of(truth.cells[name])) for name, current_a in truth.currents_a.items()]
        _, _, warmest_c, _, lowest, highest, anodes_v, lowest_v, highest_v, cores_c, soh, lli = zip(*rows, strict=True)
        return (
            *(truth.bank.current_a, truth.bank.pack_v, max(warmest_c), truth.soc, min(lowest), max(highest)),
            *(min(anodes_v), min(lowest_v), max(highest_v), max(cores_c), min(soh), lli[soh.index(min(soh))]),
            *(value for row in rows for value in row),
        )


def _with_soc(samples: list[Sample], now_s: float, soc: float) -> list[Sample]:
    if any(sample.quantity is Quantity.CURRENT_A for sample in samples):
        return [*samples, Sample(now_s, Reported.BOARD_SOC, [min(max(soc, 0.0), 1.0)])]
    return samples


def _state_of(plant: CellString) -> tuple[float, ...]:
    cells_v, soc = plant.voltages_v, plant.soc
    return (
        *(cells_v.sum(), plant.temperatures_c.max(), plant.pack_soc, soc.min(), soc.max()),
        *(plant.anodes_v.min(), cells_v.min(), cells_v.max(), plant.core_temperatures_c.max()),
        *(plant.soh.min(), plant.lli[plant.soh.argmin()]),
    )
