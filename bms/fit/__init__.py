"""Makes a cell file from logs. Only the global searches and the fit of a condition need SciPy."""
