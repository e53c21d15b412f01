"""What has been learnt and what would teach more, for an owner."""

from bms.fit import parameters as unknown
from bms.learning.memory import Memory
from bms.learning.use import LASTING, PULSE, REST, SOC_BANDS

_GROUPS = {
    unknown.CAPACITY: "its capacity",
    unknown.CURVE: "its voltage at each state of charge",
    unknown.RESISTANCE: "its resistance",
    unknown.RELAXATION: "how it settles after a load",
    unknown.HYSTERESIS: "the gap between charge and discharge",
    unknown.TEMPERATURE: "how the cold changes it",
}


def describe(memory: Memory, *, learnt: bool) -> tuple[str, ...]:
    lesson = memory.adopted
    if not learnt:
        lines = ["The cell is still the one that was given. Its use is being gathered, to learn it from."]
    elif lesson:
        things = _listed([words for group, words in _GROUPS.items() if group in lesson.groups] or ["small corrections"])
        lines = [
            f"The cell has been learnt from its own use: {things}.",
            f"On use that it was not taught, its voltage was {1000 * lesson.error_v:.1f} mV off, against "
            f"{1000 * lesson.former_error_v:.1f} mV before.",
        ]
    else:
        lines = ["The cell has been learnt from its own use."]
    if memory.clock_s < memory.paused_until_s:
        lines.append("You went back to this cell, so no other is tried for 30 days of running.")
    elif memory.refusal:
        lines.append(f"The latest attempt was not adopted, since {memory.refusal}.")
    if wishes := _wishes(memory):
        lines.append(f"It would learn more from {_listed(wishes)}.")
    return tuple(lines)


def _wishes(memory: Memory) -> list[str]:
    seen = memory.situations
    socs, loads, temperatures = ({situation[part] for situation in seen} for part in range(3))
    had = {
        "a full charge": SOC_BANDS - 1 in socs,
        "a discharge to below 10 %": 0 in socs,
        "an hour with no load": LASTING + REST in loads,
        "a large load that switches on and off": PULSE in loads,
        "use in a colder or warmer season": len(temperatures) > 2,
    }
    return [wish for wish, met in had.items() if not met]


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
