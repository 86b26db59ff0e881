import pandas as pd
import pytest

from rbsm_opt import ConvergenceError, InfeasibleError, InputError, compare, load
from rbsm_opt.studies.compare import comparison
from tests.toy import ToyMarket


def test_each_formulation_has_a_row_with_its_size_times_and_distance():
    table = compare(ToyMarket(bias=0.25))
    assert table["status"].to_dict() == {"exact": "solved", "iterative": "solved", "picky": "refused"}
    assert table.loc["exact", "variables":"distance"].tolist() == [5, 4, 1.0, 2.0, 9, 1e-12, 0.25]
    assert table.loc["picky", "message"] == "picky takes no such model."
    assert table.loc["picky", "variables":"distance"].isna().all()


def test_a_failure_is_kept_with_its_residual_and_has_no_distance():
    table = compare(ToyMarket(), ["iterative", "exact"], max_iterations=2)
    assert table.index.tolist() == ["iterative", "exact"]
    assert table.loc["iterative", ["status", "iterations", "residual"]].tolist() == ["failed", 2, 0.5]
    assert table["distance"].isna().all()


@pytest.mark.parametrize(
    ("bias", "agree", "verdict"),
    [(1e-9, True, "they agree to 1e-09"), (1e-3, False, "disagree"), (float("nan"), False, "disagree")],
)
def test_the_verdict_says_whether_the_answers_agree(bias, agree, verdict):
    result = comparison(ToyMarket(bias=bias))
    assert result.summary()["agree"] is agree
    assert verdict in str(result).splitlines()[0]
    assert "picky refused: picky takes no such model." in str(result)


def test_one_answer_is_not_called_agreement():
    result = comparison(ToyMarket(), "exact")
    assert result.agree is None
    assert result.results["exact"].price == 3


def test_without_any_answer_there_is_a_table_but_no_result():
    assert "solved" not in compare(ToyMarket(), max_iterations=0)["status"].tolist()
    with pytest.raises(ConvergenceError, match="exact failed: Out of iterations"):
        comparison(ToyMarket(), max_iterations=0)


def test_an_infeasible_market_raises():
    with pytest.raises(InfeasibleError):
        compare(ToyMarket(demand=-1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "results"}, "cold"),
        ({"formulations": ["exakt"]}, "Did you mean 'exact'"),
        ({"formulations": []}, "empty"),
        ({"max_iteration": 3}, "Did you mean 'max_iterations'"),
        ({"formulations": ["picky"], "log": True}, "picky takes no"),
    ],
)
def test_bad_options_are_errors_not_rows(options, message):
    with pytest.raises(InputError, match=message):
        compare(ToyMarket(), **options)


def test_a_market_may_name_its_own_rivals(tmp_path):
    class Estimated(ToyMarket):
        def rivals(self):
            return {"low": ToyMarket(demand=2).solve, "mid": ToyMarket(demand=4).solve, "high": self.solve}

    comparison(Estimated()).save(tmp_path)
    saved = pd.read_csv(tmp_path / "comparison.csv", index_col="formulation")
    assert saved["distance"].to_dict() == {"low": 2, "mid": 1, "high": 2}


def test_every_formulation_obeys_one_tol_and_the_outputs_record_it(models, tmp_path):
    market = load(models / "prototype")
    loose, tight = comparison(market, tol=1e-4), compare(market, solver_options={"tol": 1e-11})
    assert (loose.table["tol"] == 1e-4).all()
    assert (tight["tol"] == 1e-11).all()
    assert (loose.table["residual"] <= 1e-4).all()
    assert (tight["residual"] <= 1e-11).all()
    assert (loose.table["iterations"] < tight["iterations"]).all()
    assert (loose.agree, loose.summary()["tol"]) == (True, 1e-4)
    with pytest.raises(InputError, match="tol does not apply to assignment models"):
        compare(load(models / "sea-view"), tol=1e-6)
