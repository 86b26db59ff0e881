import pytest

from rbsm_opt import loading
from rbsm_opt.cli import main


@pytest.fixture
def model(tmp_path, monkeypatch):
    """The folder `m` in the working directory, holding a toy market."""
    monkeypatch.setitem(loading.KINDS, "toy", ("tests.toy", "ToyMarket"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m").mkdir()
    (tmp_path / "m/model.toml").write_text('# One good\nformat = 1\nkind = "toy"\n')
    (tmp_path / "m/zones.csv").write_text("zone,demand\n渋谷,6\n", encoding="utf-8")
    return tmp_path / "m"


@pytest.fixture
def rbsm(capsys):
    """Runs a command line, and gives its exit status, standard output and standard error."""
    return lambda line: (main(line.split()), *capsys.readouterr())
