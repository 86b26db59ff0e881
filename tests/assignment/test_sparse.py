"""Memory and limits follow the pairs that can trade."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.sparse import csr_array, eye_array, hstack
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from rbsm_opt import InputError
from rbsm_opt.assignment import AssignmentMarket, certificate, data, lp, schema
from rbsm_opt.tables import limits
from tests.assignment.markets import budget_case, market_of, random_case


def listed(size, buyer, good, value, **more):
    return AssignmentMarket(
        buyers=pd.DataFrame({"buyer": range(size)}),
        goods=pd.DataFrame({"good": range(size)}),
        values=pd.DataFrame({"buyer": buyer, "good": good, "value": value}),
        **more,
    )


def test_a_sparse_market_has_the_surplus_of_scipy_s_matching(monkeypatch):
    monkeypatch.setattr(limits, "CELLS", 100_000)
    size, rng = 1000, np.random.default_rng(0)
    buyer, good = np.divmod(rng.choice(size * size, 6 * size, replace=False), size)
    values = csr_array((rng.integers(1, 400, 6 * size), (buyer, good)), shape=(size, size))
    market = listed(size, buyer, good, values[buyer, good])
    result = market.solve()
    choices = hstack([values + values.sign(), eye_array(size)], "csr")  # each is worth 1 more, so none is 0
    best = choices[min_weight_full_bipartite_matching(choices, maximize=True)].sum() - size
    for _, sales in result.allocation.groupby("equilibrium"):
        assert values[sales["buyer"].astype(int), sales["good"].astype(int)].sum() == best
    assert market.verify(result.prices.mean(axis=1))


def test_a_market_with_more_combinations_than_the_limit_is_read():
    size = 15_000
    market = listed(size, [None, "0", "1", "7"], ["3", None, "3", "8"], [5, 1, 2, 4])
    assert len(market._data.pairs) == 3 * size
    assert not market.verify(dict.fromkeys(map(str, range(size)), 0))


@pytest.mark.parametrize("few", [0, 100])
def test_rows_for_one_buyer_for_one_good_and_for_one_pair_add_up(few, monkeypatch):
    monkeypatch.setattr(schema, "FEW_CELLS", few)
    market = listed(2, ["0", None, "0", "1"], [None, "1", "1", "1"], [1, 10, 100, 20])
    assert market.solve().prices.to_numpy() == approx(np.array([[0, 0], [30, 110]]))


def test_too_many_pairs_are_refused_before_they_are_made(monkeypatch):
    monkeypatch.setattr(limits, "CELLS", 5000)
    with pytest.raises(InputError, match="1,000,000 pairs that can trade"):
        listed(1000, [None] * 1000, range(1000), 1)


def test_too_many_pairs_for_a_linear_program_are_refused(monkeypatch):
    monkeypatch.setattr(lp, "MOST_PAIRS", 3)
    with pytest.raises(InputError, match="takes 3 pairs, not 4"):
        market_of(np.ones((2, 2))).solve("lp")


@pytest.mark.parametrize(("case", "form"), [(random_case, "log"), (budget_case, "linear")])
def test_the_size_of_the_blocks_in_which_pairs_are_read_changes_nothing(case, form, monkeypatch):
    market = case(3, form, most=12, least=9).read()
    expected = market.solve()
    for module in data, certificate:
        monkeypatch.setattr(module, "BLOCK", 2)
    found = market.replace().solve()
    assert found.prices.equals(expected.prices)
    assert (found.warnings, found.residuals) == (expected.warnings, expected.residuals)
    assert market.verify(found.prices["max_price"])
    assert not market.verify(found.prices["max_price"] + 0.01)
