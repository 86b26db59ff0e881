import pytest

import rbsm_opt as rb
from rbsm_opt.cli import main


@pytest.fixture(scope="session")
def tokyo(models):
    return rb.load(models / "tokyo")


@pytest.fixture(scope="session")
def small(tokyo):
    """Tokyo with a hundredth of the households, which GAME solves at once."""
    table = tokyo.categories
    return tokyo.replace(categories=table.assign(count=table["count"] // 100 + 1))


@pytest.fixture
def rbsm(capsys, tmp_path, monkeypatch):
    """Runs a command in a scratch folder, and gives its exit status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: (main(list(map(str, words))), *capsys.readouterr())
