import json
import pickle
import re
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import root

import rbsm_opt as rb
from rbsm_opt.cli import main
from rbsm_opt.land import register_formulation
from rbsm_opt.land.formulations import FORMULATIONS
from rbsm_opt.scenarios.plan import KEPT, ON_REQUEST
from rbsm_opt.scenarios.runner import key_of
from tests.land.cities import table, town

LIMIT = {"name": "cap", "table": "regulations", "column": "limit", "where": {"zone": "centre"}}
RESULT_TABLES = {kind: KEPT[kind] + ON_REQUEST[kind] for kind in KEPT}
MU = {"setting": "mu", "set": [1, 2]}
LIMIT_LIST = {"table": "regulations", "column": "limit", "set": [1, 2]}


class Inline(Executor):
    """Runs each task at once, through pickle as a process would."""

    calls = 0

    def submit(self, function, *arguments):
        self.calls += 1
        future = Future()
        function, arguments = pickle.loads(pickle.dumps((function, arguments)))
        future.set_result(pickle.loads(pickle.dumps(function(*arguments))))
        return future


def capped(**changes):
    limits = table("regulation,zone,limit; cap,centre,40; cap,north,40; cap,south,40")
    return town(regulations=limits, **changes)


def run(market, plan, **options):
    formulation = "newton" if market.kind == "land" else "auto"
    return rb.sweep(market, plan, **{"executor": Inline(), "formulation": formulation} | options)


def test_a_grid_gives_what_solving_each_market_gives():
    found = run(capped(), {"vary": [MU, LIMIT | {"set": [25, 30, 35]}]})
    assert found.table[["mu", "cap"]].to_numpy().tolist() == [[m, c] for m in (1, 2) for c in (25, 30, 35)]
    rents = found.results["rents"].set_index("scenario")
    for number, row in found.table.iterrows():
        alone = capped(mu=row["mu"]).with_limit("cap", "centre", row["cap"]).solve("newton")
        assert row["welfare"] == approx(alone.welfare)
        assert rents.loc[number, "rent"].to_numpy() == approx(alone.rents.to_numpy().ravel())


def test_common_changes_come_first_then_the_listed_scenario_then_the_grid():
    plan = {
        "change": [{"setting": "rent_level.mean", "set": 1}],
        "scenario": [
            {"name": "base"},
            {"name": "dear", "change": [{"setting": "rent_level.mean", "add": 2}]},
        ],
        "vary": [{"setting": "rent_level.mean", "times": [1, 10]}],
    }
    found = run(town(), plan)
    assert found.axes == ["name", "rent_level.mean"]
    assert found.table["mean_rent"].tolist() == approx([1, 10, 3, 30])


def test_failed_scenarios_stay_in_the_table_with_their_reasons():
    found = run(capped(), {"vary": [LIMIT | {"set": [-1, 5, 30]}]})
    assert found.table["status"].tolist() == ["invalid", "infeasible", "solved"]
    assert "Give a limit of 0 or more" in found.failed.loc[1, "reason"]
    assert "15 missing" in found.failed.loc[2, "reason"]
    assert found.failed["welfare"].isna().all()
    assert set(found.results["rents"]["scenario"]) == {3}
    assert re.match(r"1 of 3 scenarios solved \(.*\); 1 invalid and 1 infeasible", str(found))
    assert not found.summary()["converged"]
    assert set(run(town(), {"vary": [MU]}, max_iterations=0).table["status"]) == {"not converged"}


def test_an_assignment_market_is_swept(models):
    market, forms = rb.load(models / "sea-view"), [{"form": "linear"}, {"form": "log"}]
    plan = {"tables": list(RESULT_TABLES["assignment"]), "vary": [{"setting": "utility", "set": forms}]}
    found = run(market, plan, prices="min")
    winners = found.results["allocation"].query("good == 'sea-view'")["buyer"]
    assert winners.tolist() == ["teacher", "banker"]
    assert found.measures == ["mean_min_price"]
    assert list(found.results) == list(market.solve().tables())


def test_a_rental_market_is_swept(models):
    market = rb.load(models / "tokyo")
    plan = {"tables": list(RESULT_TABLES["rental"]), "vary": [{"setting": "lowest_rent", "add": [0, 5]}]}
    found = run(market, plan)
    assert found.results["prices"].groupby("scenario")["max_price"].min().tolist() == approx([48, 53])
    assert found.table.loc[1, "eta"] == approx(1.032, abs=1e-3)
    assert list(found.results) == list(market.solve().tables())


def test_every_table_of_a_land_result_can_be_kept():
    market = town(options=table("zone,type,stock; centre,house,120"), reserve_rent=1)
    found = run(market, {"tables": list(RESULT_TABLES["land"]), "vary": [MU]})
    assert set(found.results) == set(market.solve("newton").tables())


def test_a_resumed_sweep_solves_only_what_is_missing_and_gives_the_same_files(tmp_path):
    market = capped(zones=table("zone,access; centre,1; north,0.4; south,0; 007,0"), rent_level={"mean": 1})
    plan = {"vary": [LIMIT | {"set": [0, 25, 30]}]}  # a limit of 0 gives blank rents and an infinite price
    run(market, {"vary": [LIMIT | {"set": [30, 0]}]}, checkpoint=tmp_path)
    resumed, fresh = run(market, plan, checkpoint=tmp_path, executor=(pool := Inline())), run(market, plan)
    assert (pool.calls, resumed.resumed) == (1, 2)
    for name, expected in fresh.tables().items():
        pd.testing.assert_frame_equal(
            resumed.tables()[name].drop(columns="seconds", errors="ignore"),
            expected.drop(columns="seconds", errors="ignore"),
            check_exact=True,
        )


def test_nothing_is_resumed_from_another_model_option_or_file(tmp_path):
    (tmp_path / "access.csv").write_text("zone,access\nsouth,1\n")
    change = {"table": "zones", "file": str(tmp_path / "access.csv")}
    plan, kept = {"scenario": [{"name": "rail", "change": [change]}]}, {"checkpoint": tmp_path / "kept"}
    assert [run(town(), plan, **kept).resumed for _ in range(2)] == [0, 1]
    assert not run(town(mu=1 + 1e-15), plan, **kept).resumed
    assert not run(town(costs=table("type,value; house,0.9; flat,0.5")), plan, **kept).resumed
    assert not run(town(), plan, **kept, max_iterations=50).resumed
    assert not run(town(), plan | {"tables": ["location"]}, **kept).resumed
    (tmp_path / "access.csv").write_text("zone,access\nsouth,2\n")
    assert not run(town(), plan, **kept).resumed


CROWDING = """
from rbsm_opt.land import Mechanism

class Base(Mechanism):
    def cost(self, city):
        return -{} * self.strength

class Crowding(Base):
    def __init__(self, strength):
        super().__init__()
        self.strength = strength
"""


def test_a_scripts_mechanisms_reach_the_workers_and_tell_records_apart(tmp_path):
    def rents(factor, strength):
        script = {"__name__": "__main__"}
        exec(CROWDING.format(factor), script)  # a new class each time, as in a new run of the script
        market = town(supply={"entry": "free"}).replace(mechanisms=[script["Crowding"](strength)])
        found = run(market, {"vary": [MU | {"set": [2]}]}, checkpoint=tmp_path)
        return found.table.loc[1, "mean_rent"] - plain, found.resumed

    plain = town(supply={"entry": "free"}, mu=2).solve("newton").totals()["rent"].item()
    found = [rents(1, 1), rents(1, 1), rents(1, 2), rents(3, 1)]
    assert found == [approx(each) for each in [(-1, 0), (-1, 1), (-2, 0), (-3, 0)]]


def test_editing_the_source_of_an_imported_mechanism_changes_its_key(tmp_path, monkeypatch):
    (source := tmp_path / "my_crowding.py").write_text(CROWDING.format(1))
    monkeypatch.syspath_prepend(tmp_path)
    market = town(supply={"entry": "free"}).replace(mechanisms=[import_module("my_crowding").Crowding(1)])
    before = key_of(market)
    assert key_of(market) == before != key_of(market.replace(mechanisms=[]))
    source.write_text(CROWDING.format(2))
    assert key_of(market) != before


def test_a_scripts_formulation_reaches_the_workers_and_tells_records_apart(tmp_path):
    class Elsewhere(Inline):
        def submit(self, *task):
            del FORMULATIONS["powell"]  # as a new process would not know it
            return super().submit(*task)

    def resumed(tol):
        register_formulation("powell", lambda eq: root(eq.residuals, eq.start, jac=eq.jacobian, tol=tol).x)
        found = run(town(), {"vary": [MU]}, formulation="powell", executor=Elsewhere(), checkpoint=tmp_path)
        assert found.table["formulation"].tolist() == ["powell"] * 2
        return found.resumed

    assert [resumed(1e-13), resumed(1e-13), resumed(1e-12)] == [0, 2, 0]


def test_running_out_of_memory_is_a_status_and_is_tried_again(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(rb.LandMarket, "solve", lambda *_, **__: np.empty(2**58))
        found = run(town(), {"vary": [MU]}, checkpoint=tmp_path)
    assert set(found.table["status"]) == {"out of memory"}
    assert "2 out of memory" in str(found)
    assert run(town(), {"vary": [MU]}, checkpoint=tmp_path).failed.empty


def test_a_damaged_record_is_solved_again(tmp_path):
    first = run(town(), {"vary": [MU]}, checkpoint=tmp_path)
    cut, edited = tmp_path.iterdir()
    cut.write_text(cut.read_text()[:100])
    record = json.loads(edited.read_text())
    record["cells"]["welfare"] = 0
    edited.write_text(json.dumps(record))
    again = run(town(), {"vary": [MU]}, checkpoint=tmp_path)
    assert again.resumed == 0
    assert again.table["welfare"].equals(first.table["welfare"])


def test_a_checkpoint_refuses_a_utility_that_it_cannot_recognise_again(models, tmp_path):
    market = rb.load(models / "sea-view").replace(utility=lambda money: money)
    with pytest.raises(rb.InputError, match="one Python function from another"):
        run(market, {"scenario": [{"name": "base"}]}, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("plan", "options", "message"),
    [
        ({}, {}, "nothing to sweep"),
        ({"vary": [MU | {"set": 1}]}, {}, "as a list"),
        ({"vary": [MU, MU]}, {}, "already has a column 'mu'"),
        ({"vary": [MU | {"name": "status"}]}, {}, "already has a column 'status'"),
        ({"vary": [MU | {"name": n, "set": range(1, 50)} for n in "abc"]}, {}, "117,649 scenarios"),
        ({"vary": [LIMIT | {"where": {"zone": "center"}, "set": [1]}]}, {}, "Did you mean 'centre'"),
        ({"vary": [MU], "tables": ["rent"]}, {}, "Did you mean 'rents'"),
        ({"scenario": [{"name": "a"}, {"name": "a"}]}, {}, "two scenarios are called 'a'"),
        ({"scenario": [{"name": "a", "change": [LIMIT_LIST]}]}, {}, "use [[vary]]"),
        ({"vary": [MU]}, {"formulation": "newtn"}, "Did you mean 'newton'"),
        ({"vary": [MU]}, {"prices": "min"}, "does not apply to land models"),
        ({"vary": [MU]}, {"tol": 0.5}, "at most 0.01"),
        ({"vary": [MU]}, {"workers": 10**6, "executor": "processes"}, "at most 256"),
        ({"vary": [MU]}, {"workers": 2}, "already running"),
        ({"vary": [MU]}, {"executor": "process"}, "Did you mean 'processes'"),
        ({"vary": [MU]}, {"executor": 4}, "Give a concurrent.futures executor"),
    ],
)
def test_a_wrong_plan_is_refused_before_anything_is_solved(plan, options, message):
    with pytest.raises(rb.InputError, match=re.escape(message)):
        run(capped(), plan, **options)


def test_a_sweep_in_which_nothing_solves_is_written_and_exits_with_the_failure(
    models, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("rbsm_opt.scenarios.runner.processes", ThreadPoolExecutor)
    (tmp_path / "plan.toml").write_text('format = 1\n[[vary]]\nsetting = "utility.form"\nset = ["cubic"]\n')
    status = main(["sweep", str(models / "sea-view"), str(tmp_path / "plan.toml"), f"--out={tmp_path}/out"])
    assert status == 2
    assert capsys.readouterr().out.startswith("0 of 1 scenario solved")
    assert "cubic" in pd.read_csv(tmp_path / "out/scenarios.csv").loc[0, "reason"]


def test_an_input_that_changes_nothing_is_warned_of():
    market = capped()
    market = market.replace(zones=market.tables["zones"].assign(trees=1.0))
    unused = {"table": "zones", "column": "trees", "times": [1, 2]}
    [warning] = run(market, {"vary": [MU, unused]}).warnings
    assert warning.startswith("'zones.trees' changes none of these results.")
    [warning] = run(
        market, {"scenario": [{"name": "a"}, {"name": "b", "change": [unused | {"times": 2}]}]}
    ).warnings
    assert warning.startswith("The listed scenarios differ in none")


def test_a_file_for_another_command_is_recognised():
    with pytest.raises(rb.InputError, match="meant for `rbsm forecast`"):
        run(capped(), {"periods": [2020, 2030]})
    with pytest.raises(rb.InputError, match="meant for `rbsm sweep`"):
        rb.optimize(capped(), {"vary": [MU]})
