"""The one reader and writer of table logs: CSV and its relatives, gzipped or not, and Excel workbooks."""

from hal.logs.table.block import Block
from hal.logs.table.options import TableOptions
from hal.logs.table.reader import Table, open_table, read_table
from hal.logs.table.writer import TableWriter

__all__ = ["Block", "Table", "TableOptions", "TableWriter", "open_table", "read_table"]
