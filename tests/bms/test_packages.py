import tomllib

from manual import ROOT


def test_every_package_is_installed():
    """They are listed, since setuptools cannot find `bms.config`, which lies outside `bms`."""
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [path.parent for top in ("bms", "hal") for path in (ROOT / top).rglob("__init__.py")]
    assert set(listed) == {"bms.config", *(".".join(folder.relative_to(ROOT).parts) for folder in folders)}
