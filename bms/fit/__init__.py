"""Makes a cell file from logs. Needs SciPy, so nothing in the live loop imports it."""
