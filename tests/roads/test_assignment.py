"""User equilibrium against closed forms, IPOPT and the check, and the refusals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from rbsm_opt import ConvergenceError, InputError
from rbsm_opt.roads import Network, check
from tests.roads.networks import grid, table

TRIANGLE = [("a", "b", 1, 10), ("b", "c", 1, 10), ("a", "c", 9, 10), ("c", "a", 1, 10)]
TRIANGLE += [("b", "a", 1, 10), ("c", "b", 1, 10)]


def trips(*rows):
    return pd.DataFrame(rows, columns=["from", "to", "trips"])


@pytest.mark.parametrize("method", ["newton", "ipopt"])
def test_parallel_roads_fill_until_their_costs_with_tolls_are_equal(method):
    rows = [("a", "b", 10, 100, 1, 1), ("a", "b", 15, 300, 1, 1), ("a", "b", 99, 1, 0, 0)]
    links = table(*rows, ("b", "a", 0, 1, 0, 0)).assign(toll=[1, 0, 0, 0])
    network = Network.of_table(links, "ab", value_of_time=0.5)
    traffic = network.assign(trips=trips(("a", "b", 120), ("a", "a", 50)), method=method)
    assert list(traffic.flows.flow) == approx([60, 60, 0, 0], abs=1e-6)  # 12 + x / 10 = 15 + (120 - x) / 20
    assert list(traffic.flows.minutes) == approx([16, 18, 99, 0])
    assert traffic.objective == approx(60 * 15 + 60 * 16.5)


@pytest.mark.parametrize(("through", "direct"), [(True, 0), (False, 5)])
def test_traffic_crosses_a_zone_only_if_it_may(through, direct):
    network = Network.of_table(table(*TRIANGLE), "abc", through=through)
    assert network.assign(trips=trips(("a", "c", 5))).flows.flow.iloc[2] == direct


@pytest.mark.parametrize("load", [0, 0.1, 1, 10])
@pytest.mark.parametrize("seed", range(4))
def test_networks_with_every_quirk_reach_a_tight_gap(seed, load):
    assert grid(seed, side=5, zones=9, load=load).assign(1e-12).gap <= 1e-12


@pytest.mark.parametrize("seed", range(2))
def test_ipopt_finds_the_same_minimum(seed):
    network = grid(seed)
    ours, theirs = network.assign(1e-12), network.assign(method="ipopt")
    assert ours.objective == approx(theirs.objective, rel=1e-9)
    assert list(ours.flows.minutes) == approx(list(theirs.flows.minutes), abs=1e-4)


def test_the_check_sees_a_longer_path_lost_flow_and_a_crossed_zone():
    network, wanted = Network.of_table(table(*TRIANGLE).assign(b=0), "abc"), np.eye(3, k=2)
    short, direct = np.array([1.0, 1, 0, 0, 0, 0]), np.eye(6)[2]
    assert check.errors(network, wanted, short) == {"gap": 0, "conservation": 0}
    assert check.errors(network, wanted, direct) == approx({"gap": 7 / 9, "conservation": 0})
    assert check.errors(network, wanted, 0.9 * short)["conservation"] == approx(0.1)
    assert check.errors(replace(network, through=np.zeros(3, bool)), wanted, short)["conservation"] == 1


def test_flows_that_fail_the_check_are_refused(monkeypatch):
    monkeypatch.setattr("rbsm_opt.roads.network.user_equilibrium", lambda *_: (np.eye(6)[2], 1))
    with pytest.raises(ConvergenceError, match="relative gap is 7"):
        Network.of_table(table(*TRIANGLE), "abc").assign(trips=trips(("a", "c", 1)))


@pytest.mark.parametrize(
    ("links", "zones", "message"),
    [
        (table(*TRIANGLE), "abd", "zone 'd' cannot be reached from zone 'a'"),
        (table(*TRIANGLE, ("a", "cc", 1, 1)), "ab", "row 6: unknown node 'cc'.*Did you mean 'c'"),
        (table(*TRIANGLE, ("a", "c", 1, 0)), "ab", "row 6: capacity is 0"),
        (table(*TRIANGLE, ("a", "c", -1, 1)), "ab", "row 6: minutes is -1"),
        (table(*TRIANGLE).assign(toll=-1), "ab", "row 0: toll is -1"),
        (table(*TRIANGLE).assign(toll=1), "ab", "tolls need a value_of_time"),
        (table(*TRIANGLE).assign(tolls=1), "ab", "Did you mean 'toll'"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(links, zones, message):
    with pytest.raises(InputError, match=message):
        Network.of_table(links, zones)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "has no trips"),
        ({"gap": 0}, "The gap is 0"),
        ({"trips": trips(("a", "x", 1))}, "row 0.*'x'"),
        ({"trips": trips(("a", "b", 1)), "method": "newtn"}, "Did you mean 'newton'"),
    ],
)
def test_a_bad_call_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Network.of_table(table(*TRIANGLE), "abc").assign(**arguments)
