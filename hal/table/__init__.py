"""The one reader and writer of table logs: CSV and its relatives, gzipped or not, and Excel workbooks."""

from hal.table.block import Block
from hal.table.options import TableOptions
from hal.table.reader import Table, open_table, read_table
from hal.table.writer import TableWriter

__all__ = ["Block", "Table", "TableOptions", "TableWriter", "open_table", "read_table"]
