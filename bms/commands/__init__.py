"""One module for each `bms` subcommand."""
