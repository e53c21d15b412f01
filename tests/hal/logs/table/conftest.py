import pytest

from hal.logs.table import TableOptions, read_table


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as a log. The notes of the latest call are in `read.notes`, as one string."""

    def read(content, need_voltage=True, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        notes = []
        block = read_table(path, TableOptions(**options), need_voltage=need_voltage, notes=notes)
        read.notes = "\n".join(notes)
        return block

    return read
