"""`bms replay FOLDER --pack BANK.toml`."""

import argparse
import contextlib
import itertools
import json

from bms.commands.shared.run_flags import accuracy_of, refuse_overwrite
from bms.outputs.results import BANK_COLUMNS, Summary, columns_of, for_display, row
from bms.outputs.view import describe
from bms.pack.file import Pack
from bms.runtime.bank_replay import replay_bank
from bms.storage.events import json_lines, timed
from hal.errors import InputError
from hal.logs.table import TableWriter
from hal.logs.table.writer import output_file

_TICKS_A_BLOCK = 1000
_PRINTED_EVENTS = 20


def bank_summary(args: argparse.Namespace, pack: Pack) -> str:
    changes = args.cell, args.capacity, args.series, args.soc0, args.estimator, args.state, accuracy_of(args)
    if any(change is not None for change in changes):
        raise InputError(f"{args.log}: a bank replays as it ran; to change a setting, replay one string's recording")
    used = [*pack.files(), *args.log.glob("*.rec")]
    refuse_overwrite(args.out, used)
    refuse_overwrite(args.events, [args.out, *used], "--events")
    summary, results = Summary(), replay_bank(pack, args.log)
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(TableWriter(args.out, BANK_COLUMNS)) if args.out else None
        if args.events:
            events_file = stack.enter_context(output_file(args.events))
            summary.on_event = lambda event: events_file.write(json_lines([event]))
        while block := list(itertools.islice(results, _TICKS_A_BLOCK)):
            last, columns = block[-1], columns_of(list(map(row, block)))
            summary.add_events(event for result in block for event in result.events)
            summary.add(columns)
            for name, extent in summary.readings.items():
                extent.add(columns[name])
            if writer:
                writer.write(columns)
        if not summary.rows:
            raise InputError(f"{args.log}: holds no readings; record for longer")
    if args.json:
        return json.dumps(summary.as_dict(), indent=2)
    lines = [f"{summary.rows} rows. At the end:", *describe(for_display(summary.last), last.rated_ah)]
    lines += [f"String     {each.name}: {each.standing}, {each.share:.0%} of the current" for each in last.strings]
    lines += [f"Event      {timed(event)}" for event in summary.events[:_PRINTED_EVENTS]]
    if summary.event_count > _PRINTED_EVENTS:
        lines.append(f"           and {summary.event_count - _PRINTED_EVENTS} more; --events FILE writes them all")
    return "\n".join(lines)
