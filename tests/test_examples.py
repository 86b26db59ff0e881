"""Each example runs beside a copy of the models. One that needs an argument says `usage:` and is skipped."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = sorted(Path(__file__).parent.parent.glob("examples/*.py"))


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
def test_an_example_runs_and_prints_its_result(script, models, tmp_path):
    shutil.copytree(models, tmp_path / "models")
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )
    if done.returncode and done.stderr.lower().startswith("usage:"):
        pytest.skip(f"{script.name} needs an argument")
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip()
