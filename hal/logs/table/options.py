"""What a user can state about a log instead of leaving it to inference."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TableOptions:
    """None means "infer it". A column is given by its name or by its number, counted from 1."""

    time_column: str | None = None
    current_column: str | None = None
    voltage_column: str | None = None
    temperature_column: str | None = None  # "none" leaves it out, as it does for the two below
    mode_column: str | None = None  # says charge or discharge in words
    cell_columns: str | None = None  # a name with * in place of the cell's number
    time_unit: str | None = None
    current_unit: str | None = None
    voltage_unit: str | None = None
    cell_unit: str | None = None
    temperature_unit: str | None = None
    positive: str | None = None  # what a positive current means in the file: "discharge" or "charge"
    time_restarts: str | None = None  # "join" continues the time wherever it steps back
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None  # "dmy", "mdy" or "ymd"
    sheet: str | None = None
