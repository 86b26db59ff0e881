import pytest

from rbsm_opt.tables import read_table


@pytest.fixture
def saved(tmp_path):
    """Reads text or bytes as if a user had saved them in a file."""

    def read(content, name="costs.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / name, **options)

    return read
