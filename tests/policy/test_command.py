import json
import shutil

import pandas as pd
import pytest
from pytest import approx

from rbsm_opt.cli import main

SAMPLE = """format = 1
maximize = "welfare"      # or minimize = ...

[[subsidy]]               # one decision per combination of the keys
by = ["agent", "zone"]
bounds = [-2.0, 2.0]
"""


@pytest.fixture
def rbsm(models, tmp_path, monkeypatch, capsys):
    """Runs a command beside the prototype `m`, with the policy `p.toml`."""
    shutil.copytree(models / "prototype", tmp_path / "m")
    monkeypatch.chdir(tmp_path)

    def run(line, policy=SAMPLE):
        (tmp_path / "p.toml").write_text(policy)
        return main(line.split()), *capsys.readouterr()

    return run


def test_the_model_that_is_written_solves_to_the_same_city(rbsm, tmp_path):
    limits = '[[limit]]\nregulation = "land"\nby = "zone"\nbounds = [0, 1]\n'
    grants = '[[construction_subsidy]]\ntype = "flat"\nzone = ["east", "west"]\nbounds = [-1, 1]\n'
    status, printed, _ = rbsm("optimize m p.toml --out best --starts 1", SAMPLE + limits + grants)
    assert status == 0
    assert printed.startswith("Local optimum found (clearing, IPOPT")
    assert rbsm("solve best/model --out again --no-report")[0] == 0
    for name, column in ("location", "count"), ("rents", "rent"):
        ours, theirs = (
            pd.read_csv(f"{folder}/{name}.csv")[column].to_numpy() for folder in ("best", "again")
        )
        assert ours == approx(theirs, abs=1e-6)
    summary = json.loads((tmp_path / "best/summary.json").read_text())
    assert summary["gain"] == approx(summary["welfare"] - summary["baseline_welfare"])
    assert summary["proof"]["formulation"] != summary["formulation"]


def test_a_trade_off_is_written_as_a_table_and_a_plot(rbsm, tmp_path):
    policy = SAMPLE + '[trade_off]\nminimize = "segregation"\npoints = 3\n'
    assert rbsm("optimize m p.toml --trade-off --starts 1 --out curve", policy)[0] == 0
    assert pd.read_csv("curve/trade_off.csv")["second"].is_monotonic_decreasing
    assert (tmp_path / "curve/trade_off.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "extra", "status", "message"),
    [
        ("p.toml", 'agent = "por"', 2, "p.toml, subsidy.1.agent: no agent 'por'. Did you mean 'poor'?"),
        ("p.toml --trade-off", "", 2, "needs two objectives"),
        ("p.toml --formulation dual", "", 2, "formulation cannot be 'dual'"),
        ("absent.toml", "", 2, "absent.toml"),
        (
            "p.toml --starts 1",
            '[[constraint]]\noutcome = "units"\nzone = "centre"\nat_least = 25',
            3,
            "the closest is 21 homes.",
        ),
        ("p.toml --max-iterations 2", "", 4, "Raise max_iterations"),
    ],
)
def test_a_failure_has_its_exit_status_and_writes_nothing(rbsm, tmp_path, arguments, extra, status, message):
    found, printed, error = rbsm(f"optimize m {arguments} --out best", SAMPLE + extra)
    assert (found, printed) == (status, "")
    assert message in error
    assert not (tmp_path / "best").exists()
