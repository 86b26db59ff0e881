"""The arrow against the dense matrices that it stands for."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from rbsm_opt.calibration.arrow import Inverse, Scores, independent

ZONES, SHARED, SLOTS, ROWS = 6, 5, 2, 8


def regression(random, collinear=False):
    """Its scores, and its design with a column for every parameter."""
    zones = np.arange(ZONES).repeat(ROWS)
    own = random.normal(size=(len(zones), 1, SLOTS)) * np.eye(ZONES)[zones, :, None]
    design = np.hstack([random.normal(size=(len(zones), SHARED)), own.reshape(len(zones), -1)])
    if collinear:
        design[:, 1] = design[:, SHARED::SLOTS].sum(axis=1)  # as a constant beside a price in every zone
        design[:, 3] = design[:, 0] - design[:, -1]
        design[:, SHARED + 1] = 2 * design[:, SHARED]
    scores, errors = Scores.zeros(ZONES, SHARED, SLOTS), random.normal(size=len(zones))
    scores.add_regression(zones, errors, np.ones(len(zones)), design[:, :2], sparse.csr_array(design[:, 2:]))
    return scores, design, np.eye(ZONES)[zones].T @ (errors[:, None] * design)


def test_the_sandwich_of_two_stages_is_that_of_the_whole_matrices():
    random = np.random.default_rng(0)
    (later, design, by_zone), first = regression(random), Scores.zeros(ZONES, SHARED, SLOTS)
    terms, free = random.normal(size=(9, 2)), np.arange(design.shape[1]) >= 2
    first.add_regression(np.zeros(9, int), np.zeros(9), np.ones(9), terms)
    whole = design.T @ design * free[:, None]
    whole[:2, :2] = terms.T @ terms
    kept, inverse = np.delete(np.arange(len(whole)), [3, 8]), np.zeros(whole.shape)
    inverse[np.ix_(kept, kept)] = np.linalg.inv(whole[np.ix_(kept, kept)])

    found = Inverse(first.plus(later.only(free)), kept)
    assert found.times(later.total) == approx(inverse @ by_zone.sum(axis=0))
    columns, diagonal = found.sandwich(later.squared())
    covariance = inverse @ by_zone.T @ by_zone @ inverse.T
    assert columns == approx(covariance[:, :SHARED])
    assert diagonal == approx(covariance.diagonal()[SHARED:])


@pytest.mark.parametrize("seed", range(10))
def test_the_parameters_that_are_kept_are_those_that_raise_the_rank_in_turn(seed):
    random = np.random.default_rng(seed)
    scores, design, _ = regression(random, collinear=True)
    order = np.arange(SHARED, design.shape[1])  # a zone's slots are in order, and the shared ones anywhere
    for shared in range(SHARED):
        order = np.insert(order, random.integers(len(order) + 1), shared)
    ranks = [0, *(np.linalg.matrix_rank(design[:, order[: n + 1]]) for n in range(len(order)))]
    assert independent(scores, order, len(design)).tolist() == order[np.diff(ranks) > 0].tolist()
