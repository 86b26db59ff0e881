"""Partial derivatives that zones share a pass for, since each zone's part depends on that zone alone."""

from collections.abc import Callable
from dataclasses import replace

import autograd
import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from rbsm_opt.land.data import Array, Positions
from rbsm_opt.land.jacobian import Linearisation
from rbsm_opt.land.system import State
from rbsm_opt.policy.instruments import DecisionSpace
from rbsm_opt.policy.quantities import Quantities
from rbsm_opt.policy.selection import picking

MOST_COLOURS = 70  # of subsidies; with more, each product with their derivatives is a pass of its own


def ranks(zones: Positions) -> Positions:
    """Each member's place among those of its zone."""
    return np.asarray(pd.Series(zones).groupby(zones).cumcount(), np.intp)


def forcing(space: DecisionSpace, linear: Linearisation, decisions: Array) -> LinearOperator:
    """The residuals by the decisions, at given unknowns."""
    state, n_colours = linear.state, space.colours.max(initial=-1) + 1
    if n_colours > MOST_COLOURS or linear.terms_reach:
        return _traced_forcing(space, state, decisions)
    by_limits = space.on_room
    if by_limits.nnz:
        limits = state.economy.zone_limits, state.economy.joint_limits
        slope = autograd.elementwise_grad(lambda room, one: replace(one, room=room).slack(state.new))
        zone, joint = (slope(one.room, one) for one in limits)
        by_limits = by_limits * space.of_prices(zone, joint, 0.0)[:, None]
    operator = aslinearoperator(by_limits)
    return (
        operator + linear.forcing(space.patterns()) @ aslinearoperator(space.in_zones)
        if n_colours
        else operator
    )


def _traced_forcing(space: DecisionSpace, state: State, decisions: Array) -> LinearOperator:
    def residuals(policy: Array) -> Array:
        return State(space.economy_at(policy), state.point).residuals.vector()

    forward, (backward, _) = autograd.make_jvp(residuals)(decisions), autograd.make_vjp(residuals)(decisions)
    return LinearOperator(
        space.on_room.shape,
        lambda move: forward(move.ravel())[1],
        lambda weights: backward(weights.ravel()),
        dtype=float,
    )


def zonal_partials(
    space: DecisionSpace,
    outcomes: Callable[[Quantities], Array],
    zones: Positions,
    linear: Linearisation,
    decisions: Array,
) -> Array:
    """[outcome, unknown or decision], for the outcomes of single `zones`. The other rows are 0.

    One backward pass serves an outcome of each zone. What the zones have in common is told apart by giving
    each its own levels, profits and b3.
    """
    state, economy, n_zones = linear.state, space.economy, len(space.economy.stock)
    gaps = np.reshape(Quantities.at(space, state, decisions).rent_gaps, (-1, 1))
    unknowns = state.point.vector()
    own = len(unknowns) - linear.colouring.border  # the zones' unknowns come first

    def traced(inputs: tuple[Array, ...]) -> Array:
        vector, levels, b3, effects = *inputs[:3], (inputs[3], inputs[4], inputs[5])
        point = replace(state.point.like(anp.concatenate([vector, unknowns[own:]])), levels=levels)
        quantities = Quantities.of(State(economy.with_policy(*effects), point), effects, b3)
        return anp.concatenate(
            [
                outcomes(replace(quantities, point=replace(point, levels=levels[0, 0]))),
                anp.array(quantities.rent_gaps),
            ]
        )

    levels = np.tile(state.point.levels, (n_zones, 1, 1))
    inputs = unknowns[:own], levels, np.tile(gaps, n_zones), *space.effects(decisions)
    backward, values = autograd.make_vjp(traced)(inputs)
    of_cells = [
        np.arange(n_zones).repeat(size // n_zones) for size in (own, economy.bids.size, economy.costs.size)
    ]
    of_cells.append(economy.data.regulations.zone)

    def by_zone(rows: Positions) -> tuple[Array, Array]:
        """Each zone's part in the slopes of the sum of these rows, and in their slopes by b3."""
        by_own, by_levels, by_b3, *by_effects = backward(
            np.bincount(rows, minlength=len(values)).astype(float)
        )
        by_log_new = by_effects[1].reshape(n_zones, 1, -1) / economy.data.lambda_
        by_city = linear.colouring.spread(by_levels, by_log_new @ linear.direct[..., linear.colouring.own :])
        parts = [
            (picking(cells, n_zones) * slopes.reshape(-1, 1)).T
            for cells, slopes in zip(of_cells, (by_own, *by_effects), strict=True)
        ]
        by_decisions = parts[1] @ space.on_bids + parts[2] @ space.on_profits + parts[3] @ space.on_limits
        return np.hstack([parts[0].toarray(), by_city[:, 0], by_decisions.toarray()]), by_b3.T

    partials, on_gaps = (
        np.zeros((len(zones), len(unknowns) + len(decisions))),
        np.zeros((len(zones), len(gaps))),
    )
    colours = np.where(zones >= 0, ranks(zones), -1)
    for colour in range(colours.max() + 1):
        rows = np.flatnonzero(colours == colour)
        partials[rows], on_gaps[rows] = (part[zones[rows]] for part in by_zone(rows))
    for group in np.flatnonzero(on_gaps.any(axis=0)):
        partials += np.outer(on_gaps[:, group], by_zone(np.array([len(zones) + group]))[0].sum(axis=0))
    return partials
