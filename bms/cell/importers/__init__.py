"""Makes a cell from other people's files: BPX parameter sets and open-circuit tables."""
