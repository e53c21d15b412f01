"""What a protection board says of itself, in words for the views."""

from bms.toml_file import plain_text
from hal.interface import BoardState


def board_troubles(board: BoardState) -> list[str]:
    switches = {"charge": board.charge_on, "discharge": board.discharge_on}
    return [
        *(f"{way} switch open" for way, on in switches.items() if on is False),
        *(f"alarm: {plain_text(alarm)}" for alarm in board.alarms or ()),
    ]


def board_words(board: BoardState) -> list[str]:
    """The troubles come first. Empty if it has told nothing."""
    cells = [str(cell + 1) for cell in board.balancing or ()]
    return [
        *board_troubles(board),
        *["switches closed"] * bool(board.charge_on and board.discharge_on),
        *[f"balancing cell{'s' * (len(cells) > 1)} {', '.join(cells)}"] * bool(cells),
        *([f"set to {board.rated_capacity_ah:g} Ah"] if board.rated_capacity_ah else []),
    ]
