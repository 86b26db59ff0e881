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

import rbsm_opt as rb
from rbsm_opt.cli import main
from rbsm_opt.land import synthetic_city
from rbsm_opt.scenarios.runner import CaseResult, processes, within_limits
from rbsm_opt.studies.compare import tabular
from rbsm_opt.studies.suite import SuiteComparison, compare_suite


def test_a_graded_suite_gives_each_citys_own_answer_and_resumes(tmp_path):
    run = partial(compare_suite, "tiny", seed=3, workers=1, checkpoint=tmp_path)
    first, more = run(["newton"]), run(["newton", "fixed-point"])
    assert (first.resumed, more.resumed) == (0, 5)
    runs = more.runs.set_index(["method", "varies"])
    assert runs.loc["newton", "seconds"].tolist() == first.runs["seconds"].tolist()
    sharp = synthetic_city(3, 2, 4, seed=3).replace(mu=4, lambda_=4).solve("newton")
    assert runs.loc[("fixed-point", "sharpness"), "welfare"] == approx(sharp.welfare)
    assert runs.loc[("newton", "room"), "binding"] > runs.loc[("newton", "base"), "binding"]
    assert set(rb.report.figures(more)) == {"profiles", "times", "success"}


def test_the_command_compares_a_folder_of_models_and_a_failure_is_a_row(models, tmp_path, capsys):
    mine, out = tmp_path / "mine", tmp_path / "out"
    shutil.copytree(models / "prototype", mine / "R&D_50%")
    shutil.copytree(models / "prototype", mine / "unread", ignore=shutil.ignore_patterns("agents.csv"))
    city = synthetic_city()
    city.replace(regulations=city.tables["regulations"].assign(limit=1)).save(mine / "full")
    command = ["compare", "--suite", str(mine), "--formulation", "newton", "--workers", "1"]
    assert main([*command, "--out", str(out), "--latex"]) == 0
    assert capsys.readouterr().out.startswith("1 of 3 runs solved")
    runs = pd.read_csv(out / "runs.csv", index_col="city")
    assert runs["status"].to_dict() == {"R&D_50%": "solved", "full": "infeasible", "unread": "invalid"}
    assert r"R\&D\_50\% & " in (out / "runs.tex").read_text()
    assert "leaves out" not in (out / "report.html").read_text()
    assert not (out / ".rbsm-suite").exists()


def test_a_runs_memory_does_not_depend_on_the_runs_before_it(tmp_path):
    for name, size in {"a": (3, 2, 4), "b": (8, 4, 30), "c": (3, 2, 4)}.items():
        synthetic_city(*size).save(tmp_path / name)
    memory = compare_suite(tmp_path, ["newton", "clearing"], workers=1).runs.set_index(["city", "method"])
    first, larger, last = (memory.loc[city, "memory_mb"] for city in "abc")
    assert last["newton"] == approx(first["newton"], rel=0.03)
    assert last["newton"] < larger["clearing"] - 10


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


def test_profiles_and_equilibria_are_as_worked_by_hand():
    def run(city, method, seconds, answer=None):
        cells = {"status": "failed" if answer is None else "solved", "seconds": seconds}
        tables = {} if answer is None else {"answer": pd.DataFrame({"value": [answer]})}
        return {"city": city, "size": 10, "method": method}, CaseResult(cells, tables)

    runs = [run("x", "a", 1, 0.0), run("x", "b", 2, 1e-9), run("y", "a", 8, 0.0), run("y", "b", 2, 0.5)]
    runs += [run("z", "a", 0.1), run("z", "b", 5, 0.0), run("w", "a", 1), run("w", "b", 1)]
    result = SuiteComparison(runs, 0, 1.0)
    assert result.profiles.to_dict() == {"a": {1: 0.25, 2: 0.25, 4: 0.5}, "b": {1: 0.5, 2: 0.75, 4: 0.75}}
    assert result.equilibria["methods"].to_dict() == {("y", 1): "a", ("y", 2): "b"}
    assert result.success.loc[("size", 10), ["a", "b"]].tolist() == [0.5, 0.75]
    assert result.times.loc[10].tolist() == [4.5, 2]


def test_latex_keeps_text_as_text_and_sets_numbers_as_numbers():
    rows = tabular(pd.DataFrame({"a_b": ["[x]\n$y^2$ \\z", "*"], "n": [1.5e-9, 12345.6]})).splitlines()
    assert rows[0] == r"\begin{tabular}{lr}"
    assert rows[2] == r"a\_b & n \\"
    assert rows[4] == r"{[}x{]} \$y\textasciicircum{}2\$ \textbackslash{}z & $1.5 \times 10^{-9}$ \\"
    assert rows[5] == r"{*} & $12{,}346$ \\"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "either a MODEL or --suite"),
        ("--suite smal", "Did you mean 'small'"),
        ("--suite tiny --time-limit 0", "time_limit"),
        ("--suite tiny --solver no-such-solver", "finds no solver"),
        ("--suite tiny --formulation nuton", "Did you mean 'newton'"),
        ("model --workers 2", "only with --suite"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(arguments, message, capsys):
    assert main(["compare", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
