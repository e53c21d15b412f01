"""Reads table logs: CSV files, cycler exports and workbooks."""
