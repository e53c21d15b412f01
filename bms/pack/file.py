"""The pack file: the pack, its sources of readings and its outputs. See docs/reference/pack-file.md."""

import re
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from bms import toml_file
from bms.cell.builtin import builtin_names
from bms.cell.file import Cell
from bms.cell.load import load_cell
from bms.estimation.estimator import ESTIMATORS
from bms.estimation.side_reactions import Accuracy
from bms.estimation.spec import EstimatorSpec
from bms.pack.can_ids import DEFAULT_BASE_ID, ID_COUNT
from bms.pack.inverter_settings import SERIAL_DIALECT, Dialect, InverterSettings
from bms.pack.network_settings import MqttSettings, WebSettings
from bms.pack.strings import with_whole_strings
from bms.safety.charge_settings import ChargePlan, Charging, charge_plan
from bms.safety.settings import PackLimits, PackProtection
from bms.virtual.settings import AgedCells as AgedCells
from bms.virtual.settings import Virtual
from hal.boards import BOARDS
from hal.boards.board import PROTECTION_BOARD_ERROR, Board, CurrentError
from hal.boards.calibration import Calibration, CurrentTrim, Trim
from hal.can.nissan_leaf import LeafSpec
from hal.can.signals import CurrentSpec, SignalSpec
from hal.errors import InputError
from hal.interface import KINDS, MAX_CHANNELS, Kind, Quantity, Reported

VERSION = 1
DEFAULT_PACK = "virtual-16s"
LARGEST_DEVICE_OFFSET_C = 0.01  # A small pack has a small board, with a finer shunt.

Positive = Annotated[float, Meta(gt=0)]
Period = Annotated[float, Meta(ge=0.01, le=10)]
Count = Annotated[int, Meta(ge=1, le=MAX_CHANNELS)]
Use = list[Literal["current", "pack_voltage", "cells", "temperatures"]] | None


class _Table(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    pass


class BusSettings(_Table, kw_only=True):
    bitrate: Annotated[int, Meta(gt=0)] | None = None
    options: dict[str, bool | int | float | str] = {}  # passed to python-can

    def bus_options(self) -> dict[str, object]:
        return {**self.options, **({"bitrate": self.bitrate} if self.bitrate else {})}


class CanSource(BusSettings, tag="can", kw_only=True):
    dbc: str
    bus: str | None = None
    log: str | None = None
    current: CurrentSpec | None = None
    pack_voltage: SignalSpec | None = None
    cells: SignalSpec | None = None
    temperatures: SignalSpec | None = None
    board_soc: SignalSpec | None = None
    leaf: LeafSpec | None = None
    log_channel: int | str | None = None

    def __post_init__(self) -> None:
        if self.bus and self.log:
            raise ValueError("has both `bus` and `log`; remove one")
        if not (self.use or self.board_soc):
            raise ValueError("maps no signal; add `current`, `pack_voltage`, `cells` or `temperatures`")

    @property
    def signals(self) -> dict[Kind, SignalSpec]:
        return {kind: spec for kind in KINDS if (spec := getattr(self, kind.value))}

    @property
    def use(self) -> list[str]:
        measured = [kind.value for kind in self.signals if isinstance(kind, Quantity)]
        return measured + list(self.leaf.use if self.leaf else ())


class _Calibrated(_Table, kw_only=True):
    use: Use = None
    current: CurrentTrim = CurrentTrim()
    pack_voltage: Trim = Trim()
    cells: Trim = Trim()
    temperatures: Trim = Trim()


class SerialSource(_Calibrated, tag="serial", kw_only=True):
    port: str
    protocol: str = "line"
    baud: Annotated[int, Meta(gt=0)] = 0  # Left out, it becomes the protocol's.
    address: int | None = None  # the protocol's usual one

    def __post_init__(self) -> None:
        if self.protocol not in BOARDS:
            raise ValueError(f"`protocol` is {self.protocol!r}; give one of {', '.join(BOARDS)}")
        try:
            BOARDS[self.protocol].at(self.address)
        except ValueError as error:
            raise ValueError(f"`address`: {self.protocol} {error}") from None
        for name in self.use or ():
            if Quantity(name) not in self.board.quantities:
                raise ValueError(f"{self.protocol} gives no `{name}`; remove it from `use`")
        self.baud = self.baud or self.board.baud

    @property
    def board(self) -> Board:
        return BOARDS[self.protocol].at(self.address)

    @property
    def calibration(self) -> Calibration:
        trims: dict[Kind, Trim] = {quantity: getattr(self, quantity.value) for quantity in Quantity}
        return Calibration(self.current.positive or self.board.positive, trims)


class BluetoothSource(_Calibrated, tag="bluetooth", kw_only=True):
    address: str
    make: str | None = None  # Left out, it is told from the board's advertisement.

    def __post_init__(self) -> None:
        # macOS hides the address behind a UUID.
        if not re.fullmatch(r"(?i)[0-9a-f]{2}(:[0-9a-f]{2}){5}|[0-9a-f]{8}(-[0-9a-f]{4}){4}[0-9a-f]{8}", self.address):
            raise ValueError(
                f"`address` is {self.address!r}; give one like A4:C1:38:12:34:56, as `bms init` lists them"
            )

    @property
    def calibration(self) -> Calibration:
        return Calibration(self.current.positive or "charge", {kind: getattr(self, kind.value) for kind in Quantity})


class TableSource(_Table, tag="table", kw_only=True):
    log: str
    use: Use = None


class VirtualSource(_Table, tag="virtual", kw_only=True):
    use: Use = None


AnySource = CanSource | SerialSource | BluetoothSource | TableSource | VirtualSource


class Output(BusSettings, kw_only=True):
    can: str | None = None
    base_id: Annotated[int, Meta(ge=0, le=0x800 - ID_COUNT)] = DEFAULT_BASE_ID
    period_s: Period = 0.1
    cells_per_period: Annotated[int, Meta(ge=0, le=MAX_CHANNELS)] = 4
    inverter: Dialect | None = None
    inverter_settings: InverterSettings = msgspec.field(default_factory=InverterSettings)

    @property
    def inverter_bus(self) -> str | None:
        return (self.inverter_settings.can or self.can) if self.inverter not in (None, SERIAL_DIALECT) else None

    @property
    def frames_bus(self) -> str | None:
        """Where our own frames go. SMA forbids them on its bus."""
        return None if self.inverter == "sma" and self.inverter_bus == self.can else self.can


class Pack(_Table, kw_only=True, dict=True):
    version: Annotated[int, Meta(ge=1)]
    cell: str
    series: Count
    name: str = ""
    parallel: Annotated[int, Meta(ge=1, le=10_000)] = 1
    capacity_ah: Positive | None = None
    period_s: Period = 0.1
    current_timeout_s: Positive = 5.0
    voltage_timeout_s: Positive = 60.0
    estimator: str = "default"
    learning: bool = True
    accuracy: Accuracy | None = None
    sources: list[AnySource] = msgspec.field(default_factory=list, name="source")
    output: Output = msgspec.field(default_factory=Output)
    web: WebSettings | None = None
    mqtt: MqttSettings | None = None
    limits: PackLimits = PackLimits()
    charging: Charging = Charging()
    protection: PackProtection = PackProtection()
    virtual: Virtual = msgspec.field(default_factory=Virtual)
    # With these it is a bank, and its own sources are a shunt on the whole of it.
    strings: "list[Pack]" = msgspec.field(default_factory=list, name="string")

    def __post_init__(self) -> None:
        self.path = Path()  # Not a key: `load_pack` sets it.
        if self.estimator not in ESTIMATORS:
            raise ValueError(f"estimator: `{self.estimator}` is unknown; use one of: {', '.join(ESTIMATORS)}")
        self.virtual.check_cells(self.series)
        claimed = [name for source in self.sources for name in source.use or ()]
        for name in claimed:
            if claimed.count(name) > 1:
                raise ValueError(f"source: `{name}` is taken more than once; keep it in one source only")
        if sum(isinstance(source, CanSource) and bool(source.board_soc) for source in self.sources) > 1:
            raise ValueError("source: `board_soc` is taken more than once; keep it in one source only")
        if sum(source.use is None for source in self.sources) > 1:
            raise ValueError('source: several have no `use`; say what each gives, as in use = ["current"]')
        for source in self.sources:
            gives_cells = Quantity.CELLS_V in self.quantities_of(source)
            if isinstance(source, SerialSource) and gives_cells and self.series > source.board.max_cells:
                raise ValueError(
                    f"series: {source.protocol} gives at most {source.board.max_cells} cells; "
                    "mend `series`, or take `cells` from another source"
                )
        if self.sources and Quantity.CURRENT_A not in self.quantities:
            raise ValueError("source: none gives the current; add `current` to one")
        if self.strings:
            self._check_bank()
        elif self.sources and not self.quantities & {Quantity.CELLS_V, Quantity.PACK_V}:
            raise ValueError("source: none gives a voltage; add `cells` or `pack_voltage` to one")

    def _check_bank(self) -> None:
        for source in self.sources:
            board = isinstance(source, BluetoothSource) or (isinstance(source, SerialSource) and source.board.protects)
            if board or {"cells", "temperatures"}.intersection(source.use or ()):
                raise ValueError(
                    "source: a bank's own is a shunt, with `current` and `pack_voltage` only; "
                    "move this one to its string, as [[string.source]]"
                )

    @property
    def quantities(self) -> set[Quantity]:
        """Without a source, the caller of `Runtime` may bring any."""
        if not self.sources:
            return set(Quantity)
        return {quantity for source in self.sources for quantity in self.quantities_of(source)}

    def quantities_of(self, source: AnySource) -> set[Quantity]:
        """Without `use`, a source gives whatever no other does."""
        if source.use is not None:
            return set(map(Quantity, source.use))
        offered = set(source.board.quantities if isinstance(source, SerialSource) else Quantity)
        if self.strings:
            offered &= {Quantity.CURRENT_A, Quantity.PACK_V}
        return offered - {Quantity(name) for other in self.sources for name in other.use or ()}

    def taken_from(self, source: AnySource) -> set[Kind]:
        """Its quantities, and its SOC if that is the one to show."""
        return {*self.quantities_of(source), *([Reported.BOARD_SOC] if source is self._counter() else [])}

    def _counter(self) -> AnySource | None:
        """A mapped signal, else a board that is known to count, and first the one whose current is trusted."""
        mapped = (source for source in self.sources if isinstance(source, CanSource) and source.board_soc)
        boards = [source for source in self.sources if isinstance(source, SerialSource | BluetoothSource)]
        boards.sort(
            key=lambda source: (
                isinstance(source, SerialSource) and source.protocol == "line",
                Quantity.CURRENT_A not in self.quantities_of(source),
            )
        )
        return next(mapped, None) or next(iter(boards), None)

    def accuracy_for(self, rated_ah: float) -> Accuracy | None:
        """What the file states, and otherwise what is usual for the device that gives the current."""
        stated = self.accuracy or Accuracy()
        for source in self.sources:
            gives_current = Quantity.CURRENT_A in self.quantities_of(source)
            if gives_current and (error := _current_error(source)):
                offset_a = min(error.offset_a, LARGEST_DEVICE_OFFSET_C * rated_ah)
                usual = {"current_error_a": offset_a, "current_gain_error": error.gain}
                unstated = {key: value for key, value in usual.items() if getattr(stated, key) is None}
                return msgspec.structs.replace(stated, **unstated)
        return self.accuracy

    def load_cell(self) -> Cell:
        """One of the parallel cells."""
        try:
            return load_cell(self.cell, self.capacity_ah)
        except InputError as error:
            raise InputError(f"{self.path}: cell: {error}") from None

    def load_virtual_cell(self) -> Cell:
        """One of the virtual pack's parallel cells. It has the rated capacity of the pack's own."""
        cell = self.load_cell()
        try:
            return load_cell(self.virtual.cell, cell.rated_ah) if self.virtual.cell else cell
        except InputError as error:
            raise InputError(f"{self.path}: virtual.cell: {error}") from None

    def charge_plan(self, cell: Cell | None = None) -> ChargePlan:
        """`cell` saves loading it again."""
        if self.strings:
            return self._bank_plan()
        cell = cell or self.load_cell()
        try:
            return charge_plan(self.charging, self.limits, cell, self.series, self.parallel)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def _bank_plan(self) -> ChargePlan:
        """The strings are at one voltage, so the narrowest range holds for all."""
        cells = [string.load_cell() for string in self.strings]
        if len(chemistries := sorted({cell.chemistry for cell in cells})) > 1:
            raise InputError(f"{self.path}: string: {' and '.join(chemistries)} cannot share a voltage; keep to one")
        plans = [string.charge_plan(cell) for string, cell in zip(self.strings, cells, strict=True)]
        plan = plans[0]._replace(
            rated_ah=sum(plan.rated_ah for plan in plans),
            rated_a=sum(plan.rated_a for plan in plans),
            charge_v=min(plan.charge_v for plan in plans),
            absorption_v=min(plan.absorption_v for plan in plans),
            float_v=min(plan.float_v for plan in plans),
            discharge_v=max(plan.discharge_v for plan in plans),
        )
        if plan.float_v <= plan.discharge_v:
            raise InputError(f"{self.path}: string: their voltage ranges do not overlap; correct their `limits`")
        return plan

    def estimator_spec(self, soc0: float | None = None, estimator: str | None = None) -> EstimatorSpec:
        if self.strings:
            raise InputError(f"{self.path}: is a bank, and this needs one string; give a pack file without [[string]]")
        pack_voltage_only = Quantity.CELLS_V not in self.quantities
        cell, protection = self.load_cell(), self.protection.resolved(self.voltage_timeout_s)
        try:
            limits = self.limits.resolved(self.parallel).for_daily_use(cell)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        self.charge_plan(cell)  # The voltages are checked here, where the file can be named.
        return EstimatorSpec(
            cell.to_toml(),
            self.series,
            self.parallel,
            soc0,
            estimator or self.estimator,
            pack_voltage_only,
            limits,
            protection,
            self.accuracy_for(cell.rated_ah * self.parallel),
        )

    def files(self) -> list[str]:
        """All that it reads, which no output may replace."""
        named = (getattr(source, key, None) for source in self.sources for key in ("dbc", "log"))
        secrets = self.mqtt.files.values() if self.mqtt else ()
        own = [str(self.path), self.cell, *filter(None, [self.virtual.cell, self.limits.profile, *named, *secrets])]
        return own + [name for string in self.strings for name in string.files()]


def load_pack(name_or_path: str | Path, dbc: str | None = None) -> Pack:
    """A file or the name of a shipped example. `dbc` replaces the one that its CAN sources name."""
    shipped = Path(str(files("bms.config").joinpath("packs")))
    examples = {path.stem: path for path in shipped.glob("*.toml")}
    path = Path(name_or_path)
    if not path.is_file():
        path = examples.get(str(name_or_path).removesuffix(".toml"), path)
    if not path.exists():
        raise InputError(
            f"{name_or_path}: no such pack file; check the path, or name an example from {shipped}: "
            f"{', '.join(sorted(examples))}"
        )
    document = toml_file.document_of(toml_file.read_toml(path), str(path), VERSION)
    pack = toml_file.convert(with_whole_strings(document, str(path)), Pack, str(path))
    pack.name = pack.name or path.stem
    parts = [pack, *pack.strings]
    if dbc and len({source.dbc for part in parts for source in part.sources if isinstance(source, CanSource)}) != 1:
        raise InputError(f"{path}: --dbc needs a pack whose CAN sources share one DBC; set `dbc` in the file instead")
    for part in parts:
        _find_files(part, path, dbc, shipped.parent / "dbc")
    return pack


def _find_files(pack: Pack, path: Path, dbc: str | None, shipped_dbcs: Path) -> None:
    pack.path = path
    if pack.cell not in builtin_names():
        pack.cell = _beside(path, pack.cell)
    if pack.virtual.cell and pack.virtual.cell not in builtin_names():
        pack.virtual.cell = _beside(path, pack.virtual.cell)
    if pack.limits.profile:
        pack.limits = msgspec.structs.replace(pack.limits, profile=_beside(path, pack.limits.profile))
    if pack.mqtt:
        beside = {key: _beside(path, name) for key, name in pack.mqtt.files.items()}
        pack.mqtt = msgspec.structs.replace(pack.mqtt, **beside)
    for source in (source for source in pack.sources if isinstance(source, CanSource)):
        own, fallback = _beside(path, source.dbc), shipped_dbcs / source.dbc
        source.dbc = dbc or (str(fallback) if fallback.exists() and not Path(own).exists() else own)
    for logged in pack.sources:
        if isinstance(logged, CanSource | TableSource) and logged.log:
            logged.log = _beside(path, logged.log)


def _current_error(source: AnySource) -> CurrentError | None:
    if isinstance(source, BluetoothSource):
        return PROTECTION_BOARD_ERROR
    return source.board.current_error if isinstance(source, SerialSource) else None


def _beside(pack_path: Path, name: str) -> str:
    return str(pack_path.parent / Path(name).expanduser())
