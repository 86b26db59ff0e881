from dataclasses import replace

import autograd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse

from rbsm_opt.land.data import Quota
from rbsm_opt.land.feasibility import prepare
from rbsm_opt.land.jacobian import jacobian
from rbsm_opt.land.starts import cold_start
from rbsm_opt.land.system import State
from tests.land.cities import in_space, random_city, random_region


def row(weights):
    return sparse.csr_array(weights.reshape(1, -1))


def random_state(seed, city=None):
    random, data = np.random.default_rng(seed), (city or random_city(seed))._data
    per_unit, per_agent = random.normal(size=data.costs.shape), random.normal(size=data.bids.shape)
    zones = np.arange(len(data.zones))[:, None, None]
    parts = [(1, 1), (1, zones < 2), (zones == 0, zones == 0), (zones > 0, abs(zones - 2) < 2)]
    quotas = [Quota("q", row(per_unit * a), row(per_agent * b), 9 * data.counts.sum()) for a, b in parts]
    economy = prepare(replace(data, quotas=tuple(quotas) if seed % 2 else ()))
    point = State(economy, cold_start(economy)).balanced().point
    point = point.like(point.vector() + random.normal(0, 0.3, len(point.vector())))
    return State(economy.lagging(0.3 * (seed % 3), point.attributes, point.terms), point)


def differences(state):
    origin = state.point.vector()

    def residuals(vector):
        return State(state.economy, state.point.like(vector)).residuals.vector()

    steps = 1e-5 * np.eye(len(origin))
    return np.transpose([(residuals(origin + step) - residuals(origin - step)) / 2e-5 for step in steps])


def dense(matrix, size):
    return matrix @ np.eye(size)


@settings(max_examples=60)
@given(st.integers(0, 10_000))
def test_the_jacobian_matches_finite_differences(seed):
    state = random_state(seed)
    origin, expected = state.point.vector(), differences(state)
    np.testing.assert_allclose(dense(jacobian(state), len(origin)), expected, rtol=1e-6, atol=1e-7)


@settings(max_examples=15)
@given(st.integers(0, 10_000))
def test_an_arrow_acts_like_its_dense_matrix(seed):
    state = random_state(seed)
    scale, vector = np.random.default_rng(seed).uniform(1, 2, (2, len(state.point.vector())))
    arrow = jacobian(state).combined(scale, 20 * scale)
    matrix = scale[:, None] * dense(jacobian(state), len(scale)) + np.diag(20 * scale)
    assert arrow @ vector == approx(matrix @ vector)
    assert arrow.solve(vector) == approx(np.linalg.solve(matrix, vector))
    assert arrow.T.solve(vector) == approx(np.linalg.solve(matrix.T, vector))


@pytest.mark.parametrize("seed", range(12))
def test_the_jacobian_with_spillovers_and_budgets_matches_finite_differences(seed):
    """Regions under free entry, and cities whose rent level is one of the conditions."""
    is_region = seed % 4 < 2
    city = in_space(random_region(seed, (4, 3, 5)) if is_region else random_city(seed), seed)
    among = {"among": {"submarket": "homes"}} if is_region else {}
    state = random_state(seed, city.replace(budget={"share": 0.3, "softness": 0.5, **among}))
    matrix, expected = jacobian(state), differences(state)
    identity = np.eye(len(expected))
    np.testing.assert_allclose(np.transpose([matrix @ e for e in identity]), expected, rtol=1e-6, atol=1e-7)
    scale, vector = np.random.default_rng(seed).uniform(1, 2, (2, len(expected)))
    matrix, expected = matrix.combined(scale, 5 * scale), scale[:, None] * expected + np.diag(5 * scale)
    assert matrix.solve(vector) == approx(np.linalg.solve(expected, vector), rel=1e-5, abs=1e-7)
    assert matrix.T.solve(vector) == approx(np.linalg.solve(expected.T, vector), rel=1e-5, abs=1e-7)

    def weighted(unknowns):
        return vector @ State(state.economy, state.point.like(unknowns)).residuals.vector()

    assert autograd.grad(weighted)(state.point.vector()) == approx(jacobian(state).T @ vector, abs=1e-9)
