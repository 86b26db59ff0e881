"""Destinations and routes together, against the check and finite differences."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import autograd.numpy as anp
import numpy as np
import pytest
from autograd import make_jvp, make_vjp
from pytest import approx

from rbsm_opt.roads import Network, check
from rbsm_opt.roads import commuting as module
from rbsm_opt.roads.commuting import commuting
from tests.roads.networks import grid, table

DECAY = 0.12


def inputs(network):
    trips, within = network.trips, np.linspace(2, 5, len(network.zones))
    by_link = {name: getattr(network, name) for name in ("minutes", "capacity", "extra")}
    return {"origins": trips.sum(axis=1), "attractions": trips.sum(axis=0), "within": within, **by_link}


def answer(network, origins, attractions, within, **by_link):
    return anp.concatenate(commuting(replace(network, **by_link), origins, attractions, within, DECAY))


@pytest.mark.parametrize("load", [0.01, 1, 5])
@pytest.mark.parametrize("seed", range(4))
def test_the_trips_that_the_costs_draw_are_in_equilibrium_on_the_flows(seed, load):
    network = grid(seed, load=load)
    origins, attractions, within, *_ = inputs(network).values()
    origins[1] = attractions[2] = 0
    access, flows = commuting(network, origins, attractions, within, DECAY)
    pull = attractions * np.exp(-DECAY * (check.least_costs(network, flows) + np.diag(within)))
    assert access == approx(np.log(pull.sum(axis=1)) / DECAY, abs=1e-9)
    trips = origins[:, None] * pull / pull.sum(axis=1, keepdims=True)
    assert max(check.errors(network, trips, flows).values()) < 1e-11


@pytest.mark.parametrize("name", ["origins", "attractions", "within", "minutes", "capacity", "extra"])
@pytest.mark.parametrize("seed", range(3))
def test_derivatives_agree_with_finite_differences(seed, name):
    network, rng = grid(seed), np.random.default_rng(seed)
    given = inputs(network)
    at, change = given[name], given[name] * rng.normal(size=len(given[name]))

    def function(values):
        return answer(network, **{**given, name: values})

    slopes = make_jvp(function)(at)(change)[1]
    differences = (function(at + 1e-5 * change) - function(at - 1e-5 * change)) / 2e-5
    for part in slice(6), slice(6, None):
        assert slopes[part] == approx(differences[part], abs=1e-5 * np.abs(differences[part]).max())
    weights = rng.normal(size=len(slopes))
    assert make_vjp(function)(at)[0](weights) @ change == approx(weights @ slopes, rel=1e-8)


@pytest.mark.parametrize("name", ["origins", "attractions"])
def test_an_empty_zone_has_a_slope(name):
    network = grid(0)
    given, change = inputs(network), np.eye(6)[3]
    given[name][3] = 0

    def function(values):
        return answer(network, **{**given, name: values})

    differences = (function(given[name] + 1e-3 * change) - function(given[name])) / 1e-3
    assert make_jvp(function)(given[name])(change)[1] == approx(differences, abs=1e-4)


def test_two_equal_roads_share_a_toll_whatever_the_start():
    rows = [("a", "b", 10, 100)] * 2 + [("b", "a", 10, 100)] * 2
    network = Network.of_table(table(*rows), "ab")

    def flows(extra):
        return commuting(replace(network, extra=extra), np.array([300.0, 0]), np.array([0, 1.0]), 1, DECAY)[1]

    slope = 10 * 0.15 * 4 * 1.5**3 / 100
    assert make_jvp(flows)(np.zeros(4))(np.eye(4)[0])[1] == approx(np.array([-1, 1, 0, 0]) / (2 * slope))


def test_the_answer_does_not_depend_on_earlier_calls_threads_or_pickling():
    network = grid(1)
    cases = [{**inputs(network), "origins": network.trips.sum(axis=1) * k} for k in (1, 3, 0.1, 1.001, 0, 1)]
    cold = []
    for case in cases:
        module._RECENT.clear()
        cold.append(answer(network, **case))
    copy = pickle.loads(pickle.dumps(network))
    with ThreadPoolExecutor(3) as pool:
        warm = list(pool.map(lambda case: answer(copy, **case), cases))
    assert np.array(warm) == approx(np.array(cold), abs=1e-6)


@pytest.mark.parametrize("wild", [np.nan, np.inf, -1, 1e30, 1e300])
def test_a_wild_point_gives_nan_and_leaves_no_trace(wild):
    network = grid(0)
    given = inputs(network)
    before = answer(network, **given)
    assert np.isnan(answer(network, **{**given, "origins": np.full(6, float(wild))})).all()
    assert answer(network, **given) == approx(before)


@pytest.mark.parametrize("zones", ["a", "ab"])
def test_without_congestion_access_is_the_plain_logsum(zones):
    network = Network.of_table(table(("a", "b", 5, 1, 0, 4), ("b", "a", 5, 1, 0, 4)), zones)
    pull = np.exp(-DECAY * np.array([2, 5])[: len(zones)])
    access, slope = make_jvp(lambda within: commuting(network, 9.0, 1.0, within, DECAY)[0][0])(2.0)(1.0)
    assert (access, slope) == approx((np.log(pull.sum()) / DECAY, -pull[0] / pull.sum()))
