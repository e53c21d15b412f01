from pathlib import Path

import patience
import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The reference data folder, which is not part of the project."""
    if not DATA.is_dir():
        pytest.skip("the reference data folder ../shared/data is absent")
    return DATA


@pytest.fixture(autouse=True)
def patient_product(monkeypatch):
    patience.lengthen(monkeypatch.setattr)
