import numpy as np
import pandas as pd
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt import ConvergenceError, InfeasibleError, compare
from rbsm_opt.assignment.solving import ExtremeSolver
from rbsm_opt.rental import flow
from tests.rental.markets import ladder, varied

TASTES = pd.DataFrame({"group": ["keen", "cool"], "share": [0.5, 0.5], "h": [2, 0.5]})


@pytest.mark.filterwarnings("error::rbsm_opt.tables.InputWarning")  # GAME's goods are no user's table
@pytest.mark.parametrize("seed", range(70))
def test_the_flow_finds_games_rents_with_tastes_costs_outside_options_and_ties(seed):
    market = varied(seed)
    found, reference = (market.solve(name).prices.to_numpy() for name in ("flow", "game"))
    assert found == approx(reference, abs=1e-9)


def test_game_doubts_the_users_tables_and_not_those_derived_from_them():
    assert varied(13).solve("game").residual < 1e-9  # one step of supply sums the others
    with pytest.raises(rb.InputError, match=r"^categories, row 8: .* the sum or the mean"):
        ladder(range(9), [1] * 8 + [8])


def test_the_flow_finds_the_lemmas_rents_and_occupancy_for_all_of_tokyo(tokyo):
    found, reference = tokyo.solve("flow"), tokyo.solve("lemma")
    assert found.distance(reference) < 1e-12
    assert found.occupancy.equals(reference.occupancy)


@pytest.mark.parametrize("half", [50, 5_000_000])
def test_two_groups_share_a_category_where_their_bids_meet(half):
    """With log utility a household bids a fixed share of its money, so the best bids are easy to count."""
    result = ladder([0.2, 0], [half, half], tastes=TASTES, utility={"form": "log"}).solve()
    bids = 10 - np.outer(np.expm1(-0.2 * TASTES["h"]), np.linspace(90, 390, half))
    loser, winner = np.partition(bids.ravel(), [half - 1, half])[[half - 1, half]]
    assert result.run.formulation == "flow"
    assert result.prices.loc["a"].tolist() == approx([loser, winner], rel=1e-11)
    assert result.occupancy.loc["a", "households"].tolist() == (bids >= winner).sum(axis=1).tolist()


def test_thousands_of_households_in_90_categories_take_few_programs():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"h": random.uniform(0, 4, 90), "age": random.uniform(0, 2, 90), "count": 33})
    market = ladder([0], [1], tastes=TASTES, income={"low": 500, "high": 5000}).replace(
        categories=table.rename_axis("category"),
        attributes={"h": {"coefficient": 1}, "age": {"coefficient": -1}},
    )
    result = market.solve()
    assert result.run.formulation == "flow"
    assert result.run.iterations < 50
    assert result.occupancy["households"].groupby("group").sum().tolist() == [1485, 1485]


def test_a_fault_in_the_flow_is_caught_and_game_is_said_to_take_over(monkeypatch):
    market = ladder([1, 0], [30, 30], tastes=TASTES)
    right, sound = market.solve(), flow._Network._premiums
    assert compare(market)["status"].to_dict() == {"lemma": "refused", "flow": "solved", "game": "solved"}
    monkeypatch.setattr(flow._Network, "_premiums", lambda network, ranks: 1.001 * sound(network, ranks))
    with pytest.raises(ConvergenceError, match="fail the check"):
        market.solve("flow")
    assert "GAME was used, since" in str(result := market.solve())
    assert "the flow did not pass the check" in str(result)
    assert result.distance(right) < 1e-12


def test_a_rent_that_only_a_tie_of_budgets_would_hold_is_refused():
    market = ladder([50, 0], [1, 1], income={"low": 100, "high": 100})
    with pytest.raises(ConvergenceError, match="would give all that it has"):
        market.solve("flow")


def test_a_flow_that_is_cut_short_gives_no_rents(tokyo):
    with pytest.raises(ConvergenceError, match="still move after 2 iterations"):
        tokyo.solve("flow", max_iterations=2)


def test_game_says_in_rental_terms_that_equal_incomes_leave_no_equilibrium():
    market = ladder([500, 0], [1, 1], income={"low": 40, "high": 40}, utility={"form": "linear"})
    with pytest.raises(InfeasibleError, match=r"an income of 40 would give all .* 'a' has units unlet"):
        market.solve("game")


def test_game_refuses_a_minimum_that_is_only_a_limit_and_still_gives_the_maximum():
    market = ladder([500, 0], [1, 1], income={"low": 40, "high": 60}, utility={"form": "linear"})
    with pytest.raises(ConvergenceError, match="at best a limit"):
        market.solve("game")
    assert market.solve("game", prices="max").rents.tolist() == [60, 10]


def test_game_passes_on_why_an_extreme_is_blank(monkeypatch):
    solve = ExtremeSolver.solve

    def without_maximum(solver, extreme):
        if extreme == "max":
            raise ConvergenceError("Too few digits are left.")
        return solve(solver, extreme)

    monkeypatch.setattr(ExtremeSolver, "solve", without_maximum)
    with pytest.raises(ConvergenceError, match=r"no maximum prices .* Too few digits"):
        ladder([1, 0], [1, 1]).solve("game")
