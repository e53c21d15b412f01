"""From the flags to an estimator that runs over one log of any kind, for `replay` and `report`."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import msgspec

from bms.cell.load import load_cell
from bms.commands.shared.run_flags import accuracy_of, number_in, with_estimator_flags
from bms.commands.shared.table_flags import read_blocks, table_options
from bms.estimation.estimator import Estimator
from bms.estimation.spec import EstimatorSpec
from bms.learning.learner import Learner
from bms.loop.ticks import log_ticks
from bms.outputs.results import Columns, Summary
from bms.runtime.replay import replay_table, replay_ticks, tally_samples, tally_ticks
from bms.storage.recording import Recording, is_recording
from bms.storage.state import StateStore, start_estimator
from hal.boards.capture import Player, capture_samples, is_capture
from hal.errors import InputError
from hal.interface import MAX_CHANNELS, Status
from hal.logs.log_format import is_can_log
from hal.logs.table import open_table

if TYPE_CHECKING:
    from bms.pack.file import Pack


class Job(NamedTuple):
    estimator: Estimator
    blocks: Iterator[Columns]
    mend: str  # for a log in which the estimator finds nothing to start from
    status: Status
    notes: Sequence[str] = ()  # on how a table was read; whole once the blocks are
    learner: Learner | None = None


def add_cell_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--cell", metavar="CELL", help="a cell file or a built-in name")
    add("--capacity", metavar="AH", type=number_in(1e-6, 1e6, "a capacity in Ah"), help="rescale the cell to this")
    add("--series", metavar="N", type=int, help="cells in series, for a table that has only the pack's voltage")
    add("--pack", metavar="PACK.toml", help="a pack file, or the name of an example")
    add("--dbc", metavar="FILE", help="a DBC in place of the one that the pack file names")


def check_inputs(args: argparse.Namespace, logs: Sequence[Path]) -> None:
    if args.series is not None and not 1 <= args.series <= MAX_CHANNELS:
        raise InputError(f"--series {args.series}: out of range; give 1 to {MAX_CHANNELS}")
    for log in logs:
        if not log.exists():
            raise InputError(f"{log}: no such file; check the path")


def files_used(args: argparse.Namespace, pack: "Pack | None", store: StateStore | None) -> list[str | Path | None]:
    return [args.log, args.cell, *(store.files() if store else ()), *(pack.files() if pack else ())]


def open_job(args: argparse.Namespace, pack: "Pack | None", store: StateStore | None, summary: Summary) -> Job:
    status = Status(str(args.log))
    # A pipe can be read only once, so it is not sniffed.
    if args.log.is_file() and is_recording(args.log):
        return _recording_job(args, store, summary, status)
    if args.log.is_file() and is_capture(args.log):
        return _capture_job(args, pack, store, summary, status)
    if args.log.is_file() and is_can_log(args.log):
        return _can_job(args, pack, store, summary, status)
    return _table_job(args, pack, store, summary, status)


def check_usable(log: Path, job: Job, summary: Summary) -> None:
    """After the last block."""
    if not summary.rows or (job.mend and not summary.last["ready"]):
        raise InputError(_nothing_usable(log, job, summary))


def pack_of(args: argparse.Namespace) -> "Pack | None":
    if not args.pack:
        if args.dbc:
            raise InputError(f"{args.dbc}: a DBC needs a pack file that names its signals; add --pack")
        return None
    from bms.pack.file import load_pack  # Brings in the CAN libraries, which a plain table does not need.

    pack = load_pack(args.pack, args.dbc)
    pack.cell = args.cell or pack.cell
    pack.capacity_ah = args.capacity or pack.capacity_ah
    pack.series = args.series or pack.series
    return pack


def _table_job(
    args: argparse.Namespace, pack: "Pack | None", store: StateStore | None, summary: Summary, status: Status
) -> Job:
    if not (pack or args.cell):
        raise InputError(f"{args.log}: the cell is not known; add --cell, as in --cell lg-m50, or --pack")
    spec = pack.estimator_spec() if pack else EstimatorSpec(load_cell(args.cell, args.capacity).to_toml())
    table = open_table(args.log, table_options(args))
    series = pack.series if pack else args.series or table.cell_count or 1
    if table.cell_count not in (0, series) or series > MAX_CHANNELS:
        raise InputError(
            f"{args.log}: has {table.cell_count} cell columns for {min(series, MAX_CHANNELS)} cells in series; "
            "correct the number of cells, or choose the columns with --cell-columns"
        )
    spec = msgspec.structs.replace(
        with_estimator_flags(spec, args), series=series, pack_voltage_only=series > 1 and not table.cell_count
    )
    estimator, learner = _start(args, pack, spec, store)
    mend = "check --cell and the units, and give --series for a pack's voltage"
    own_voltage = table.has_voltage and table.cell_count > 0
    blocks = replay_table(estimator, read_blocks(table), summary, own_voltage=own_voltage)
    return Job(estimator, blocks, mend, status, table.notes, learner)


def _can_job(
    args: argparse.Namespace, pack: "Pack | None", store: StateStore | None, summary: Summary, status: Status
) -> Job:
    from bms.pack.file import CanSource
    from bms.runtime.devices import make_assembler, signal_map
    from hal.logs.can_log import can_log_samples

    maps = [signal_map(pack, source) for source in pack.sources if isinstance(source, CanSource)] if pack else []
    if not (pack and maps):
        raise InputError(
            f'{args.log}: a CAN log needs its signals named; give --pack a file with a type = "can" source'
        )
    estimator, learner = _start(args, pack, with_estimator_flags(pack.estimator_spec(), args), store)
    samples = tally_samples(can_log_samples(args.log, maps, status), summary)
    can_ids = ", ".join(f"{can_id:#x}" for signals in maps for can_id in signals.can_ids[:8])
    mend = f"check the signals (in frames {can_ids}), their `scale` and `series` in {pack.path}"
    ticks = log_ticks(samples, make_assembler(pack), pack.period_s)
    return Job(estimator, replay_ticks(estimator, ticks, summary), mend, status, learner=learner)


def _capture_job(
    args: argparse.Namespace, pack: "Pack | None", store: StateStore | None, summary: Summary, status: Status
) -> Job:
    from bms.pack.file import SerialSource
    from bms.runtime.devices import make_assembler

    sources = [source for source in pack.sources if isinstance(source, SerialSource)] if pack else []
    if not (pack and sources):
        raise InputError(f'{args.log}: a capture needs its protocol; give --pack a file with a type = "serial" source')
    players = [Player(source.board, source.calibration, pack.taken_from(source), status) for source in sources]
    estimator, learner = _start(args, pack, with_estimator_flags(pack.estimator_spec(), args), store)
    ticks = log_ticks(tally_samples(capture_samples(args.log, players), summary), make_assembler(pack), pack.period_s)
    mend = f"check `protocol`, `address` and `series` in {pack.path}"
    return Job(estimator, replay_ticks(estimator, ticks, summary), mend, status, learner=learner)


def _recording_job(args: argparse.Namespace, store: StateStore | None, summary: Summary, status: Status) -> Job:
    if args.pack or args.series:
        raise InputError(f"{args.log}: a recording holds its own pack; leave out --pack and --series")
    if args.capacity and not args.cell:
        raise InputError(f"{args.log}: --capacity rescales the cell of --cell; give both")
    recording = Recording(args.log, status)
    spec = with_estimator_flags(recording.spec, args)
    if args.cell:
        spec = msgspec.structs.replace(spec, cell_toml=load_cell(args.cell, args.capacity).to_toml())
    changed = args.cell or args.estimator or args.soc0 is not None or accuracy_of(args)
    afresh = changed or (store and (store.path.exists() or store.previous_path.exists()))
    estimator, learner = _start(args, None, spec, store) if afresh else (recording.estimator(), None)
    ticks = tally_ticks(recording.ticks(adopting=not afresh), summary)
    return Job(estimator, replay_ticks(estimator, ticks, summary), "", status, learner=learner)


def _start(
    args: argparse.Namespace, pack: "Pack | None", spec: EstimatorSpec, store: StateStore | None
) -> tuple[Estimator, Learner | None]:
    """With the folder's learnt cell, if it has one. Nothing is written yet."""
    if not store or getattr(args, "no_learning", False) or (pack and not pack.learning):
        return start_estimator(spec, store), None
    learner = Learner(store.path.parent, spec)
    return start_estimator(learner.spec, store), learner if learner.enabled else None


def _nothing_usable(log: Path, job: Job, summary: Summary) -> str:
    if not summary.rows:
        return f"{log}: holds no readings; {job.mend or 'record for longer'}"
    cell, voltage = job.estimator.cell, summary.readings["voltage_v"]
    seen = f" (the log has {voltage.min:g} to {voltage.max:g} V)" if voltage.count else ""
    return (
        f"{log}: never has a current together with a voltage that fits {job.estimator.series} cell(s) "
        f"of {cell.v_min:g} to {cell.v_max:g} V{seen}; {job.mend}"
    )
