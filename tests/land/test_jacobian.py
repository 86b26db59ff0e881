from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse

from rbsm_opt.land.feasibility.diagnosis import prepare
from rbsm_opt.land.inputs.data import Quota
from rbsm_opt.land.model import economies
from rbsm_opt.land.numerics.jacobian import jacobian
from rbsm_opt.land.numerics.starts import cold_start
from rbsm_opt.land.numerics.state import State
from tests.land.cities import random_city, town


def row(weights):
    return sparse.csr_array(weights.reshape(1, -1))


def random_state(seed):
    random, data = np.random.default_rng(seed), random_city(seed)._data
    per_unit, per_agent = random.normal(size=data.costs.shape), random.normal(size=data.bids.shape)
    zones = np.arange(len(data.zones))[:, None, None]
    parts = [(1, 1), (1, zones < 2), (zones == 0, zones == 0), (zones > 0, abs(zones - 2) < 2)]
    quotas = [Quota("q", row(per_unit * a), row(per_agent * b), 9 * data.counts.sum()) for a, b in parts]
    economy = prepare(replace(data, quotas=tuple(quotas) if seed % 2 else ()))
    point = State(economy, cold_start(economy)).balanced().point
    point = point.like(point.vector() + random.normal(0, 0.3, len(point.vector())))
    return State(economy.lagging(0.3 * (seed % 3), point.attributes, point.adjustments), point)


def differences(state):
    origin = state.point.vector()

    def residuals(vector):
        return State(state.economy, state.point.like(vector)).residuals.vector()

    steps = 1e-5 * np.eye(len(origin))
    return np.transpose([(residuals(origin + step) - residuals(origin - step)) / 2e-5 for step in steps])


def dense(arrow, size):
    matrix = np.zeros((size, size))
    matrix[arrow.pattern()] = arrow.entries()
    return matrix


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


def test_a_new_term_in_a_condition_needs_no_derivative(monkeypatch):
    """Congestion: costs rise with the square of what is built in the zone."""
    adjustments = economies.adjustments

    def congested(state):
        return adjustments(state) - 0.02 * state.new.sum(axis=(1, 2)).reshape(-1, 1) ** 2

    monkeypatch.setattr(economies, "adjustments", congested)
    economy = prepare(town(economies={"scale": 0.001})._data)
    state = State(economy, cold_start(economy)).balanced()
    np.testing.assert_allclose(
        dense(jacobian(state), len(state.point.vector())), differences(state), atol=1e-7
    )
