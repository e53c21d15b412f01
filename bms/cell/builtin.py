"""The cells that come with the product."""

from importlib import resources

from bms.cell.file import Cell


def builtin_names() -> list[str]:
    files = resources.files("bms.config").joinpath("cells").iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


def builtin_cell(name: str) -> Cell:
    return Cell.from_toml(resources.files("bms.config").joinpath(f"cells/{name}.toml").read_text("utf-8"), name)


def generic_cell(chemistry: str, rated_ah: float) -> Cell:
    cell = builtin_cell(f"generic-{chemistry}")
    return cell.scaled(rated_ah / cell.rated_ah)
