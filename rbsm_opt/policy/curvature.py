"""The Hessian of a response, from a few passes over its Lagrangian L.

It is Z' L'' Z, where Z lifts a move of the coordinates to the market's unknowns. While the city's unknowns
stand still each zone answers alone, so the Hessian has a block for each zone, and one pass gives a column of
every block. The city's answer adds a part of low rank, which takes a pass for each direction kept:

    Z = Z_zones + (Z - Z_zones) V V'

V holds the moves that shift the city's unknowns most, and the last step. Since only Z is approximate, moves
that cancel stay without curvature, as when a subsidy only raises a shadow price.

It is given as blocks and two thin factors, and is never written out for many coordinates.

Where only the tie-break curves the objective, even a small error stalls the last steps. So a search's `doubt`
grows with each step, and in time it gets all of the city's directions, and then a pass for every column.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from rbsm_opt.land.data import Array
from rbsm_opt.policy.response import Derivatives, ranks
from rbsm_opt.policy.selection import picking

STEP = 1e-7  # between the two gradients whose difference is a product with L''
SLIGHT = 0.3  # a direction that shifts the city less, relative to the first, is left out
SPARE = 6  # the most directions, beyond one for each column of a block
SLOW, STALLED = 14, 20  # of the doubt
MOST_PASSES = 300


Hessian = tuple[sparse.csr_array, Array, Array]  # A, L and R in A + L R' + R L'


def hessian(derivatives: Derivatives, weights: Array, matrix: Array, step: Array, doubt: int) -> Hessian:
    """Of `weights @ values`, where `matrix` has the values' slopes."""
    space, point, gradient = derivatives.response.space, derivatives.state.point, weights @ matrix
    of_limits = space.of_prices(np.indices(point.zone_prices.shape)[0], 0 * point.joint_prices - 1, -1)
    zones = np.append(space.zones, of_limits[derivatives.response.kinks]).astype(np.intp)
    width, n, shared = len(zones), len(derivatives.of_city), zones < 0
    step, none = np.pad(step, (0, width - len(step))), np.zeros((width, 0))
    if not weights.any():
        return sparse.csr_array((width, width)), none, none
    slopes = derivatives.lagrangian(weights)[1]
    here = np.append(np.zeros(n), gradient[: len(derivatives.decisions)])

    def bend(moves: Array) -> Array:
        """L'' times each column."""
        steps = STEP / np.abs(moves).max(axis=0, initial=1e-100)
        return np.reshape([slopes(move) - here for move in (steps * moves).T], moves.T.shape).T / steps

    colours = np.where(shared, -1, ranks(zones))
    n_colours = colours.max() + 1
    if width <= max(shared.sum() + n_colours + SPARE, MOST_PASSES * (doubt > STALLED)):
        whole = derivatives.reduced(bend(derivatives.lifted(np.eye(width))))
        return sparse.csr_array((whole + whole.T) / 2), none, none

    # Random signs keep what still links zones, such as spillovers, from adding up.
    alone, signs = derivatives.of_zones(), np.random.default_rng(0).choice([-1.0, 1.0], width)
    probes = signs[:, None] * (colours[:, None] == np.arange(n_colours))
    probes = np.hstack([probes, np.arange(width)[:, None] == np.flatnonzero(shared)])
    columns = alone.reduced(bend(alone.lifted(probes)))
    members = picking(zones, len(space.economy.stock))
    one, other = sparse.coo_array(members @ members.T).coords
    blocks = sparse.csr_array((columns[one, colours[other]] * signs[other], (one, other)), (width, width))
    across = columns[:, n_colours:] * np.where(shared, 0.5, 1.0)[:, None]

    city = np.eye(len(here), derivatives.of_city.sum(), -int(derivatives.of_city.argmax()))
    moves, sizes, _ = np.linalg.svd(derivatives.reduced(city), full_matrices=False)
    slight, most = (1e-6, MOST_PASSES) if doubt > SLOW else (SLIGHT, n_colours + SPARE)
    kept = moves[:, sizes > slight * sizes[0]][:, :most]
    kept = orth(np.column_stack([kept, step / (np.linalg.norm(step) or 1.0)]), 1e-3)
    answers = derivatives.lifted(kept) - alone.lifted(kept)
    bends = bend(answers)
    through_city = alone.reduced(bends) + kept @ (answers.T @ bends) / 2
    left, right = np.hstack([across, through_city]), np.hstack([probes[:, n_colours:], kept])
    return (blocks + blocks.T) / 2, left, right
