"""Many methods on many cities."""

import os
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import root

import rbsm_opt as rb
from rbsm_opt.cli import main
from rbsm_opt.land import register_formulation, synthetic_city
from rbsm_opt.scenarios.runner import CaseResult, processes, within_limits
from rbsm_opt.studies.latex import tabular
from rbsm_opt.studies.suite import SuiteComparison, compare_suite


def test_a_graded_suite_takes_a_scripts_formulation_and_factors_and_resumes(tmp_path):
    def powell(equations):
        return root(equations.residuals, equations.start, jac=equations.jacobian, tol=1e-13).x

    register_formulation("powell", powell)
    factors = {"mu": [1, 4], "room": [1, 0.1]}
    run = partial(compare_suite, "tiny", factors=factors, seed=3, workers=1, checkpoint=tmp_path)
    more, fewer = run(["newton", "powell"]), run(["newton"])
    assert (more.resumed, fewer.resumed) == (0, 3)
    runs = more.runs.set_index(["method", "varies"])
    assert runs.loc["newton", "seconds"].tolist() == fewer.runs["seconds"].tolist()
    sharp = synthetic_city(3, 2, 4, seed=3).replace(mu=4).solve("newton")
    assert runs.loc[("powell", "mu"), "welfare"] == approx(sharp.welfare)
    assert runs.loc[("newton", "room"), "binding"] > runs.loc[("newton", "base"), "binding"]
    assert (
        more.methods_by_factor.loc[("mu", 4, "powell"), "median_seconds"]
        == runs.loc[("powell", "mu"), "seconds"]
    )
    assert set(rb.report.figures(more)) == {"profiles", "times", "success"}


def test_the_command_compares_a_folder_of_models_and_a_failure_is_a_row(models, tmp_path, capsys):
    mine, out = tmp_path / "mine", tmp_path / "out"
    shutil.copytree(models / "prototype", mine / "R&D_50%")
    shutil.copytree(models / "prototype", mine / "unread", ignore=shutil.ignore_patterns("agents.csv"))
    city = synthetic_city()
    city.replace(regulations=city.tables["regulations"].assign(limit=1)).save(mine / "full")
    command = ["compare", "--suite", str(mine), "--formulation", "newton", "--workers", "1", "--repeats", "2"]
    for rows, fault in [
        ("city,era\nfull,old", "no row for the city"),
        ("city,size\nfull,1\nunread,1\nR&D_50%,2", "Rename"),
    ]:
        (mine / "factors.csv").write_text(rows)
        assert main(command) == 2
        assert fault in capsys.readouterr().err
    (mine / "factors.csv").write_text("city,era,year\nunread,old,1990\nR&D_50%,new,2020\nfull,old,2000\n")
    assert main([*command, "--out", str(out), "--latex"]) == 0
    assert capsys.readouterr().out.startswith("1 of 3 runs solved")
    runs = pd.read_csv(out / "runs.csv", index_col="city")
    assert runs["status"].to_dict() == {"R&D_50%": "solved", "full": "infeasible", "unread": "invalid"}
    solved = runs.loc["R&D_50%"]
    assert 0 < solved["build_seconds"] == approx(solved["seconds"] - solved["solve_seconds"])
    assert len(pd.read_csv(out / "timings.csv")) == 6
    eras = pd.read_csv(out / "methods_by_factor.csv").query("factor == 'era'").set_index("level")
    assert eras[["runs", "solved"]].T.to_dict("list") == {"new": [1, 1], "old": [2, 0]}
    assert r"R\&D\_50\% & " in (out / "runs.tex").read_text()
    assert "leaves out" not in (out / "report.html").read_text()
    assert not (out / ".rbsm-suite").exists()


def test_a_runs_memory_does_not_depend_on_the_runs_before_it(tmp_path):
    for name, size in {"a": (3, 2, 4), "b": (65, 12, 404), "c": (3, 2, 4)}.items():
        synthetic_city(*size).save(tmp_path / name)
    first, larger, last = compare_suite(tmp_path, ["newton"], workers=1).runs["memory_mb"]
    assert last == approx(first, rel=0.01)
    assert last < larger - 10


@pytest.fixture(scope="module")
def limited():
    """`within_limits`, called in a worker as a suite calls it."""
    with processes(1) as pool:
        yield lambda *call: pool.submit(within_limits, int, *call, sys.platform == "linux").result().cells


@pytest.mark.parametrize(
    ("work", "status"),
    [
        (partial(sum, range(10**12)), "time limit"),
        (partial(time.sleep, 99), "time limit"),
        (lambda: [np.ones(10**8), time.sleep(99)], "memory limit"),
        (partial(os._exit, 1), "crashed"),
    ],
)
def test_a_call_is_stopped_at_its_limit(limited, work, status):
    ready = limited(partial(CaseResult, {"status": "solved"}), 99, 1e10)
    assert ready["status"] == "solved"
    stopped = limited(work, 0.2 if status == "time limit" else 99, 1e6 * ready["memory_mb"] + 2e8)
    assert stopped["status"] == status


def test_a_run_past_its_limit_is_a_row(models, tmp_path):
    shutil.copytree(models / "prototype", tmp_path / "city")
    with ThreadPoolExecutor(1) as executor:
        result = compare_suite(tmp_path, ["newton"], memory_limit=0.01, executor=executor)
    assert result.runs["status"].tolist() == ["memory limit"]
    assert "leaves out" not in rb.report.html(result)


def run(city, method, seconds, answer=None, repeat=1):
    cells = {"status": "failed" if answer is None else "solved", "seconds": seconds, "reason": ""}
    tables = {} if answer is None else {"answer": pd.DataFrame({"value": [answer]})}
    labels = {
        "city": city,
        "size": 10,
        "hard": "no" if city == "x" else "yes",
        "method": method,
        "repeat": repeat,
        "tol": np.nan,
    }
    return labels, CaseResult(cells, tables)


def test_repeats_give_a_median_and_a_spread_and_any_failure_counts():
    runs = [run("x", "a", seconds, 0.0, n) for n, seconds in enumerate([2, 9, 1], 1)]
    runs += [run("x", "b", 1, 0.0, 1), run("x", "b", 1, None, 2), run("x", "b", 1, 0.0, 3)]
    result = SuiteComparison(runs, 0, 1.0)
    assert result.runs.loc[0, ["min_seconds", "seconds", "max_seconds"]].tolist() == [1, 2, 9]
    assert result.runs["status"].tolist() == ["solved", "failed"]
    assert result.methods.loc["a", "spread"] == 4


def test_a_suite_without_sizes_or_solved_runs_has_its_tables():
    labels, outcome = run("x", "a", 1)
    del labels["hard"]
    result = SuiteComparison([(labels | {"size": None}, outcome)], 0, 1.0)
    assert str(result).startswith("0 of 1 run solved")
    assert result.tables()["times"].empty
    assert "leaves out" not in rb.report.html(result)


def test_profiles_and_equilibria_are_as_worked_by_hand():
    runs = [run("x", "a", 1, 0.0), run("x", "b", 2, 1e-9), run("y", "a", 8, 0.0), run("y", "b", 2, 0.5)]
    runs += [run("z", "a", 0.1), run("z", "b", 5, 0.0), run("w", "a", 1), run("w", "b", 1)]
    result = SuiteComparison(runs, 0, 1.0)
    assert result.profiles.to_dict() == {"a": {1: 0.25, 2: 0.25, 4: 0.5}, "b": {1: 0.5, 2: 0.75, 4: 0.75}}
    hard = result.profiles_by_factor.loc["hard"].loc["yes"] * 3
    assert hard.to_dict() == {"a": {1: 0, 4: 1}, "b": {1: 2, 4: 2}}
    assert result.methods["spread"].isna().all()
    assert result.equilibria["methods"].to_dict() == {("y", 1): "a", ("y", 2): "b"}
    assert result.success.loc[("size", 10), ["a", "b"]].tolist() == [0.5, 0.75]
    assert result.times.loc[10].tolist() == [4.5, 2]


def test_latex_keeps_text_as_text_and_sets_numbers_as_numbers():
    rows = tabular(pd.DataFrame({"a_b": ["[x]\n$y^2$ \\z", "*"], "n": [1.5e-9, 12345.6]})).splitlines()
    assert rows[0] == r"\begin{tabular}{lr}"
    assert rows[2] == r"a b & n \\"
    assert rows[4] == r"{[}x{]} \$y\textasciicircum{}2\$ \textbackslash{}z & $1.5 \times 10^{-9}$ \\"
    assert rows[5] == r"{*} & $12{,}346$ \\"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "either a MODEL or --suite"),
        ("--suite smal", "Did you mean 'small'"),
        ("--suite tiny --time-limit 0", "time_limit"),
        ("--suite tiny --repeats 101", "at most 100"),
        ("--suite tiny --workers 257", "at most 256"),
        ("--suite tiny --tol 1", "at most 0.01"),
        ("--suite tiny --vary externalty=1,2", "Did you mean 'externality'"),
        ("--suite tiny --vary size=3x2", "at least 3"),
        ("--suite tiny --vary mu=1,x", "must be a number"),
        ("--suite tiny --solver no-such-solver", "finds no solver"),
        ("--suite tiny --formulation nuton", "Did you mean 'newton'"),
        ("model --workers 2", "only with --suite"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(arguments, message, capsys):
    assert main(["compare", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
