from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from rbsm_opt.land.data import Quota
from rbsm_opt.land.jacobian import jacobian
from rbsm_opt.land.solving import prepare
from rbsm_opt.land.system import State, cold_start
from tests.land.cities import random_city


def random_state(seed):
    random, data = np.random.default_rng(seed), random_city(seed)._data
    quota = Quota(
        "q", random.normal(size=data.costs.shape), random.normal(size=data.bids.shape), 9 * data.counts.sum()
    )
    zones = np.arange(len(data.zones))[:, None, None]
    local = [replace(quota, on_located=quota.on_located * part) for part in (zones < 2, abs(zones - 2) < 2)]
    economy = prepare(replace(data, quotas=(quota, *local) if seed % 2 else ()))
    point = State(economy, cold_start(economy)).balanced().point
    point = point.like(point.vector() + random.normal(0, 0.3, len(point.vector())))
    return State(economy.lagging(0.3 * (seed % 3), point.attributes, point.adjustments), point)


def dense(arrow, size):
    matrix = np.zeros((size, size))
    matrix[arrow.pattern()] = arrow.entries()
    return matrix


@settings(max_examples=60)
@given(st.integers(0, 10_000))
def test_the_jacobian_matches_finite_differences(seed):
    state = random_state(seed)
    origin = state.point.vector()

    def residuals(vector):
        return State(state.economy, state.point.like(vector)).residuals.vector()

    steps = 1e-5 * np.eye(len(origin))
    expected = np.transpose([(residuals(origin + step) - residuals(origin - step)) / 2e-5 for step in steps])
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
