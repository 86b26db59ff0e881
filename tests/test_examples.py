"""Each example runs beside a copy of the models. One that needs an argument says `usage:` and is skipped."""

import runpy
import shutil
import sys
from pathlib import Path

import pytest

EXAMPLES = sorted(Path(__file__).parent.parent.glob("examples/*.py"))


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
def test_an_example_runs_and_prints_its_result(script, models, tmp_path, monkeypatch, capsys):
    shutil.copytree(models, tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setattr(sys, "argv", [str(script)])
    monkeypatch.syspath_prepend(script.parent)
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as stop:
        if f"{capsys.readouterr().err}{stop.code}".lower().startswith("usage:"):
            pytest.skip(f"{script.name} needs an argument")
        raise
    assert capsys.readouterr().out.strip()
