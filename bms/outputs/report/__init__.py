"""Self-contained HTML pages about a log or a fit."""
