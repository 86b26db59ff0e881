"""Reach an equilibrium that a cold start misses, through easier markets solved by the same formulation."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rbsm_opt.land.numerics.economy import Economy
from rbsm_opt.land.numerics.point import Point
from rbsm_opt.land.numerics.stability import growing_mode
from rbsm_opt.land.numerics.starts import cold_start
from rbsm_opt.land.numerics.state import ACCEPTED, State

if TYPE_CHECKING:
    from rbsm_opt.land.formulations.formulation import Formulation

PUSH = 0.05  # off an unstable point, in scaled attributes and costs
PUSHES = 30  # each may end on another unstable point


def converge(method: Formulation, economy: Economy, start: Point) -> State:
    """Try directly. Failing that, freeze the feedback, sharpen choices step by step, then let it go.

    With frozen feedback the problem is convex and its solution moves smoothly with mu and lambda.
    Returns the direct attempt's last state if nothing converges.
    """
    direct = method.run(economy, start)
    if direct.error <= ACCEPTED or not method.continues:
        return direct
    neighbourhoods = replace(cold_start(economy), attributes=start.attributes, adjustments=start.adjustments)
    return settle(method, economy, neighbourhoods) or direct


def settle(method: Formulation, economy: Economy, start: Point) -> State | None:
    """The equilibrium towards which neighbourhoods drift from the attributes of `start`, if any."""
    frozen = _sharpen(method, economy.lagging(1.0, start.attributes, start.adjustments), start)
    if frozen is None:
        return None
    return _release(method, economy, frozen) if economy.has_feedback else State(economy, frozen)


def stabilised(method: Formulation, state: State) -> State | None:
    """The state if it is stable. Otherwise the stable equilibrium that it drifts to when pushed, if any.

    It is pushed along its fastest-growing disturbance, and the other way only if that leads nowhere.
    """
    for _ in range(PUSHES):
        if (mode := growing_mode(state)) is None:
            return state
        rate, direction = mode
        pushed = (state.point.like(state.point.vector() + push * direction) for push in (PUSH, -PUSH))
        sides = (_release(method, state.economy, point, min(0.5 / rate, 10.0), True) for point in pushed)
        if (end := next(filter(None, sides), None)) is None:
            break
        state = end
    return None


def _solved(method: Formulation, economy: Economy, start: Point) -> State | None:
    state = method.run(economy, start)
    return state if state.error <= ACCEPTED else None


def _sharpen(method: Formulation, economy: Economy, start: Point) -> Point | None:
    """Raise mu and lambda from where choices are almost random to their true values."""
    spreads = [
        np.ptp(values[np.isfinite(values)])
        for values in (economy.bids, economy.costs)
        if np.isfinite(values).any()
    ]
    sharpness = min(0.5, 2 / max(2.0, *spreads), 1 / economy.ratio, economy.ratio)
    path: list[tuple[float, Point]] = []
    growth = 2.0
    while method.remaining > 0 and growth > 1.002 and sharpness > 1e-9:
        state = _solved(method, economy.softened(sharpness), _extrapolate(path, sharpness) if path else start)
        if state is not None and sharpness == 1:
            return state.point
        if state is not None:
            path.append((sharpness, state.point))
            growth = min(growth**1.5, 4.0)
        elif path:
            growth = (sharpness / path[-1][0]) ** 0.5
        sharpness = min(1.0, path[-1][0] * growth) if path else sharpness / 30
    return None


def _extrapolate(path: list[tuple[float, Point]], sharpness: float) -> Point:
    """Levels and shadow prices grow almost linearly with sharpness."""
    if len(path) == 1:
        return path[0][1]
    (before, earlier), (last, point) = path[-2:]
    slope = (point.vector() - earlier.vector()) / (last - before)
    guess = point.like(point.vector() + slope * (sharpness - last))
    return replace(guess, zone_prices=guess.zone_prices.clip(0))


def _release(
    method: Formulation, economy: Economy, point: Point, length: float = 0.25, patient: bool = False
) -> State | None:
    """Follow the feedback's own drift by implicit steps, which lengthen until they are Newton's.

    A step of length t solves x = (t X(x) + x_last) / (t + 1). Unlike a path of equilibria, this has no folds.
    Long steps also converge on unstable points, so `patient` ones lengthen only as the drift slows.
    """
    first, speed = length, 0.0
    while method.remaining > 0 and length > 1e-7:
        last = length > 300
        stage = economy if last else economy.lagging(1 / (1 + length), point.attributes, point.adjustments)
        state = _solved(method, stage, point)
        if state is None:
            length /= 5
        elif last:
            return state
        elif (settled := State(economy, state.point, state.auction)).error <= ACCEPTED / 10:
            return settled
        else:
            longer = length * 2.5
            if patient:
                longer = min(longer, max(first, 1.1 * length * speed / settled.error))
            point, length, speed = state.point, min(longer, method.longest_step), settled.error
    return None
