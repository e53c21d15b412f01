"""Built-in cells and example packs, installed as `bms.config`."""
