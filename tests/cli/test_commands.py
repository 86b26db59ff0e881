import errno
import json
from pathlib import Path

import pandas as pd
import pytest

from rbsm_opt import loading
from tests.toy import ToyMarket


def summary(out):
    return json.loads(Path(out, "summary.json").read_text(encoding="utf-8"))


def test_solve_prints_the_verdict_and_saves_the_tables(model, rbsm):
    status, out, err = rbsm("solve m --out r")
    assert (status, out) == (0, "Equilibrium found. The price in 渋谷 is 3.0.\n")
    assert "Warning: the market is thin" in err
    assert pd.read_csv("r/prices.csv").to_numpy().tolist() == [["渋谷", 3]]
    assert summary("r")["converged"] is True


@pytest.mark.parametrize("command", ["solve m/model.toml", "compare m", "check m"])
def test_without_out_nothing_is_written(model, rbsm, command):
    status, out, _ = rbsm(command)
    assert (status, bool(out)) == (0, True)
    assert len(list(model.parent.rglob("*"))) == 3


def test_flags_reach_the_market_as_keywords(model, rbsm):
    options = "--solver-option tol=1e-9 --solver-option max_iter=5 --solver-option mu_strategy=adaptive"
    rbsm(f"solve m --out r --formulation iterative --log --start earlier {options}")
    assert summary("r")["formulation"] == "iterative"
    assert summary("r")["options"] == {
        "solver_options": {"tol": 1e-9, "max_iter": 5, "mu_strategy": "adaptive"},
        "log": True,
        "start": "earlier",
    }


def test_starts_search_for_equilibria_with_only_the_flags_given(model, rbsm, monkeypatch):
    calls = []

    def equilibria(market, starts, seed=7, formulation=None):
        calls.append((starts, seed, formulation))
        return market.solve()

    monkeypatch.setattr(ToyMarket, "equilibria", equilibria, raising=False)
    assert rbsm("solve m --starts 4 --seed 0")[0] == 0
    assert calls == [(4, 0, None)]


@pytest.mark.parametrize(
    ("line", "demand", "status", "message"),
    [
        ("solve m --out r", "six", 2, "zones.csv, line 2: demand 'six' is not a number"),
        ("solve nowhere --out r", "6", 2, "no such folder"),
        ("solve m --out r --prices min", "6", 2, "--prices does not apply to toy models"),
        ("solve m --out r --starts 3", "6", 2, "--starts does not apply to toy models"),
        ("solve m --out r --tol 1e-6", "6", 2, "--tol does not apply to toy models"),
        ("check m --tol 1e-6", "6", 2, "Add --answer"),
        ("solve m --out r --seed 3", "6", 2, "Add --starts"),
        ("solve m --workbook", "6", 2, "--workbook applies only with --out"),
        ("compare m --time-limit 5", "6", 2, "--time-limit applies only with --suite"),
        ("stress m p.toml --scenarios s.toml --draws 3", "6", 2, "--draws applies only with --calibration"),
        ("fit m --out r", "6", 2, "needs a rental one"),
        ("solve m --out r --max-iterations -1", "6", 2, "not a whole number"),
        ("solve m --out r --solver-option tol", "6", 2, "KEY=VALUE"),
        ("solve m --out r --form exact", "6", 2, "cannot use '--form'"),
        ("solv m", "6", 2, "solve"),
        ("solve m --out m", "-1", 2, "holds the input"),  # refused before the solve could fail
        ("solve m --out r", "-1", 3, "Nobody wants"),
        ("check m", "-1", 3, "Nobody wants"),
        ("compare m --out r", "-1", 3, "Nobody wants"),
        ("solve m --out r --max-iterations 0", "6", 4, "Out of iterations"),
        ("compare m --out r --max-iterations 0", "6", 4, "No formulation solved"),
        ("example nothing --out r", "6", 2, "no example 'nothing'"),
    ],
)
def test_a_failure_has_its_exit_status_and_writes_nothing(model, rbsm, line, demand, status, message):
    (model / "zones.csv").write_text(f"zone,demand\nnorth,{demand}\n")
    outcome = rbsm(line)
    assert outcome[:2] == (status, "")
    assert message in outcome[2].splitlines()[0]
    assert len(list(model.parent.rglob("*"))) == 3


def test_an_unknown_kind_is_refused_with_the_nearest(model, rbsm):
    (model / "model.toml").write_text('format = 1\nkind = "lands"\n')
    assert rbsm("check m") == (2, "", "model.toml, kind: kind cannot be 'lands'. Did you mean 'land'?\n")


def test_an_interrupt_ends_in_one_line_and_keeps_the_earlier_results(model, rbsm, monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    rbsm("solve m --out r --formulation iterative")
    monkeypatch.setattr(ToyMarket, "check", interrupt)
    assert rbsm("solve m --out r") == (130, "", "Interrupted.\n")
    assert summary("r")["formulation"] == "iterative"


@pytest.mark.parametrize(
    "error",
    [MemoryError(), OSError(errno.ENOMEM, "No room"), RuntimeError("Error in nlpsol: std::bad_alloc")],
)
def test_running_out_of_memory_is_reported_as_that(model, rbsm, monkeypatch, error):
    def exhaust(self):
        raise error

    monkeypatch.setattr(ToyMarket, "check", exhaust)
    status, _, err = rbsm("solve m")
    assert (status, err[:14]) == (1, "Out of memory.")
    assert "exact out of memory" in rbsm("compare m")[2]


def test_a_comparison_replaces_the_files_of_an_earlier_solve(model, rbsm):
    rbsm("solve m --out r")
    status, out, _ = rbsm("compare m --out r --formulation exact,picky --formulation iterative")
    assert (status, out[:19]) == (0, "2 of 3 formulations")
    assert {path.name for path in Path("r").glob("*.csv")} == {"comparison.csv"}
    assert list(summary("r")["status"]) == ["exact", "picky", "iterative"]


def test_an_example_is_listed_and_copied_as_it_is(model, rbsm, monkeypatch):
    monkeypatch.setattr(loading, "bundled_models", lambda: {"toy": model})
    assert rbsm("example") == (0, "toy  One good\n", "")
    assert (rbsm("example toy")[0], rbsm("example --out copy")[0]) == (2, 2)
    assert rbsm("example toy --out copy")[0] == 0
    assert loading.model_files(Path("copy")) == loading.model_files(model)
    assert loading.load("copy").folder == Path("copy").resolve()
