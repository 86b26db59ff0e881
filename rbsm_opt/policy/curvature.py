"""The Hessian of a response, from a few passes over its Lagrangian L.

It is Z' L'' Z, where Z lifts a move of the coordinates to the market's unknowns. While the city's unknowns
stand still each zone answers alone, so the Hessian has a block for each zone, and one pass gives a column of
every block. The city's answer adds a part of low rank, which takes a pass for each direction kept:

    Z = Z_zones + (Z - Z_zones) V V'

V holds the moves that shift the city's unknowns most, and the last step. Since only Z is approximate, moves
that cancel stay without curvature, as when a subsidy only raises a shadow price.

Where only the tie-break curves the objective, even a small error stalls the last steps. So a search that
drags on gets all of the city's directions, and then a pass for every column.
"""

import numpy as np
from scipy.linalg import orth

from rbsm_opt.land.data import Array, Positions
from rbsm_opt.policy.response import Derivatives, ranks

STEP = 1e-7  # between the two gradients whose difference is a product with L''
SLIGHT = 0.3  # a direction that shifts the city less, relative to the first, is left out
SPARE = 6  # the most directions, beyond one for each column of a block
SLOW, STALLED = 6, 12  # of the last steps
MOST_PASSES = 300


def hessian(
    derivatives: Derivatives, weights: Array, zones: Positions, step: Array, gradient: Array, last_steps: int
) -> Array:
    """Of `weights @ values`, whose slopes are `gradient`. `zones` has each coordinate's zone, or -1."""
    width, n, shared = len(zones), len(derivatives.of_city), zones < 0
    slopes = derivatives.lagrangian(weights)[1]
    here = np.append(np.zeros(n), gradient[: len(derivatives.decisions)])

    def bend(moves: Array) -> Array:
        """L'' times each column."""
        steps = STEP / np.abs(moves).max(axis=0, initial=1e-100)
        return np.reshape([slopes(move) - here for move in (steps * moves).T], moves.T.shape).T / steps

    colours = np.where(shared, -1, ranks(zones))
    n_colours = colours.max() + 1
    if width <= max(shared.sum() + n_colours + SPARE, MOST_PASSES * (last_steps > STALLED)):
        whole = derivatives.reduced(bend(derivatives.lifted(np.eye(width))))
        return (whole + whole.T) / 2

    # Random signs keep what still links zones, such as spillovers, from adding up.
    alone, signs = derivatives.of_zones(), np.random.default_rng(0).choice([-1.0, 1.0], width)
    probes = signs[:, None] * (colours[:, None] == np.arange(n_colours))
    probes = np.hstack([probes, np.arange(width)[:, None] == np.flatnonzero(shared)])
    columns = alone.reduced(bend(alone.lifted(probes)))
    blocks = columns[:, colours] * signs * (zones[:, None] == zones)
    blocks[:, shared] = columns[:, n_colours:]
    blocks[shared] = columns[:, n_colours:].T

    city = np.eye(len(here), derivatives.of_city.sum(), -int(derivatives.of_city.argmax()))
    moves, sizes, _ = np.linalg.svd(derivatives.reduced(city), full_matrices=False)
    slight, most = (1e-6, MOST_PASSES) if last_steps > SLOW else (SLIGHT, n_colours + SPARE)
    kept = moves[:, sizes > slight * sizes[0]][:, :most]
    kept = orth(np.column_stack([kept, step / (np.linalg.norm(step) or 1.0)]), 1e-3)
    answers = derivatives.lifted(kept) - alone.lifted(kept)
    bends = bend(answers)
    half = blocks / 2 + (alone.reduced(bends) + kept @ (answers.T @ bends) / 2) @ kept.T
    return half + half.T
