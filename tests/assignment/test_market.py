import json
import math
import shutil

import networkx as nx
import pandas as pd
import pytest
from pytest import approx

from rbsm_opt import InputError, load
from rbsm_opt.assignment import AssignmentMarket
from rbsm_opt.cli import main
from tests.assignment.markets import market_of, random_case


@pytest.fixture
def rbsm(models, tmp_path, monkeypatch, capsys):
    """Runs a command beside a copy `m` of the sea view, and gives its exit status and all that it printed."""
    shutil.copytree(models / "sea-view", tmp_path / "m")
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), "".join(capsys.readouterr()))


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_the_poorer_buyer_wins_the_sea_view_under_linear_utility_but_not_under_log(models):
    market = load(models / "sea-view")
    for form, winner in (("linear", "teacher"), ("log", "banker")):
        result = market.replace(utility={"form": form}).solve()
        assert result.allocation.query("good == 'sea-view'")["buyer"].tolist() == [winner] * 2
        assert not result.warnings


def test_solve_writes_prices_allocation_chains_and_trace(rbsm):
    status, printed = rbsm("solve m --out out --trace")
    assert status == 0
    assert printed.startswith("Equilibrium found (game")
    inland = 0.6 * (1 - math.exp(-0.3))
    prices = pd.read_csv("out/prices.csv", index_col="good")
    assert prices["min_price"].tolist() == approx([1.2 - (1.2 - inland) * math.exp(-0.5), inland], rel=1e-14)
    assert list(pd.read_csv("out/allocation.csv")) == ["equilibrium", "buyer", "good", "count"]
    assert pd.read_csv("out/chains.csv")["set_by"].tolist() == ["teacher", "student", "banker", "teacher"]
    assert nx.read_graphml("out/chains_min.graphml").edges["inland", "sea-view"]["buyer"] == "teacher"
    with open("out/summary.json") as file:
        assert json.load(file)["iterations"] == len(pd.read_csv("out/trace.csv"))


def test_compare_runs_the_linear_program_only_for_linear_utility(rbsm, tmp_path):
    assert "lp refused: The formulation 'lp' needs linear utility" in rbsm("compare m")[1]
    edit(tmp_path / "m/model.toml", 'form = "log"', 'form = "linear"')
    assert "2 of 2 formulations solved the model, and they agree" in rbsm("compare m")[1]


def test_a_market_without_equilibrium_has_exit_status_3_and_writes_nothing(rbsm, tmp_path):
    assert rbsm("check m")[0] == 0
    edit(tmp_path / "m/model.toml", 'form = "log"', 'form = "linear"')
    (tmp_path / "m/buyers.csv").write_text("buyer,wealth\nbanker,0.25\nteacher,0.25\nstudent,0.25\n")
    for command in ("check m", "solve m --out out"):
        status, printed = rbsm(command)
        assert (status, "No equilibrium exists" in printed) == (3, True)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "model.toml",
            '"log"',
            '"lgo"',
            "model.toml, utility.form: form cannot be 'lgo'. Did you mean 'log'?",
        ),
        ("model.toml", '"log"', '"exponential"', "'alpha' is missing"),
        ("model.toml", '"log"', '"log"\nalpha = 1', "utility.alpha: the form 'log' has no alpha"),
        ("model.toml", '"log"', '"power"\nexponent = -1', "does not increase with money"),
        ("model.toml", '"log"', '"power"\nexponent = 0.5\nshift = -1', "line 4: wealth plus the shift"),
        ("model.toml", "[utility]", "[utilty]", "Did you mean 'utility'?"),
        ("buyers.csv", "1.2", "0", "buyers.csv, line 3: wealth is 0"),
        ("goods.csv", "reserve", "reserves", "meant as the column 'reserve'"),
        ("goods.csv", "reserve", "units", "goods.csv, line 2: units is 0.2"),
        ("values.csv", "banker,inland", "banker,inlad", "line 3: no good 'inlad'. Did you mean 'inland'?"),
    ],
)
def test_bad_input_names_its_place_and_has_exit_status_2(rbsm, tmp_path, file, old, new, message):
    edit(tmp_path / "m" / file, old, new)
    status, printed = rbsm("solve m")
    assert status == 2
    assert message in printed


@pytest.mark.parametrize(
    "options",
    [{"formulation": "gam"}, {"prices": "low"}, {"max_iterations": -1}, {"formulation": "lp", "trace": True}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        market_of([[1]]).solve(**options)


def test_values_for_all_add_to_a_buyer_s_own_and_labels_stay_text():
    market = AssignmentMarket(
        buyers=pd.DataFrame({"buyer": ["007", "7", "nobody"], "count": [1, 1, 0], "note": "kept"}),
        goods=pd.DataFrame({"good": ["outside:7", "unwanted"], "reserve": [0, 9]}),
        values=pd.DataFrame({"buyer": [None, "007", "nobody"], "good": "outside:7", "value": [3, 2, 50]}),
    )
    result = market.solve()
    assert result.prices.to_numpy().tolist() == [[3, 5], [9, 9]]
    assert set(result.allocation["buyer"]) == {"007"}
    assert list(result.forest().edges) == [("outside::7", "outside:7")]


def test_a_buyer_s_own_parameter_overrides_the_setting():
    market = market_of([[1], [1]], {"form": "power", "exponent": 0.5}, wealth=100, exponent=[None, 1])
    assert market.solve().prices.iloc[0].tolist() == approx([1, 19])


def test_a_saved_market_reads_back_the_same(tmp_path):
    market = random_case(3, "own-power", most=6, least=4).read()
    market.save(tmp_path / "m")
    assert load(tmp_path / "m").solve().prices.equals(market.solve().prices)
    with pytest.raises(InputError, match="cannot be saved"):
        market.replace(utility=math.log).save(tmp_path / "n")


def test_a_market_in_which_nobody_can_trade_says_so():
    market = market_of([[math.nan, 1]], reserve=2)
    assert "nothing is sold" in market.check().warnings[0]
    assert market.solve().warnings == market.check().warnings
