"""The supply side in numbers: new units, their feedback on profits, and the slack in each limit."""

from dataclasses import dataclass

import numpy as np

from rbsm_opt.land.auction import Mix, option_means
from rbsm_opt.land.data import Array
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.point import Point

TINY = 1e-300  # keeps the logarithm of an underflow finite


def profits(economy: Economy, point: Point, rents: Array) -> Array:
    """lambda (pi + pi'), [zone, type, supplier]; -inf where nothing can be built."""
    profit = economy.ratio * rents[..., None] - economy.costs
    return profit + point.adjustments.reshape(profit.shape) if economy.adjusts_costs else profit


def log_new_units(economy: Economy, point: Point, profit: Array) -> Array:
    """ln S (eq. 8): profit less the shadow prices and rho."""
    limits = economy.limits
    charge = (point.zone_prices[:, None] @ limits.zone_weights)[:, 0, :, None] + economy.members @ point.rho
    if len(point.wide_prices):
        charge = charge + np.tensordot(point.wide_prices, limits.wide_on_new, 1)
    return profit - charge


def excess_output(economy: Economy, log_new: Array) -> Array:
    """ln of each supplier group's output over its share (eq. A5): what rho must rise by."""
    largest = log_new.max(axis=(0, 1))
    largest[np.isneginf(largest)] = 0.0
    with np.errstate(divide="ignore"):
        by_supplier = largest + np.log(np.exp(log_new - largest).sum(axis=(0, 1)))
    by_group = np.where(economy.members > 0, by_supplier[:, None], -np.inf)
    return np.logaddexp.reduce(by_group, axis=0) - np.log(economy.totals)


def savings(economies: Array, new: Array, in_type: Array) -> Array:
    """The fall in a unit's cost from its supplier's output in the option, the zone and the type."""
    scale, scope_zone, scope_type = economies
    return scale * new + scope_zone * (new.sum(axis=1, keepdims=True) - new) + scope_type * (in_type - new)


def cost_adjustments(economy: Economy, winners: Array, mix: Mix, new: Array, in_type: Array) -> Array:
    """Economies of scale and scope, plus the anticipation term pi' of section 2.3.2.

    One more unit saves as much on the supplier's other units as they save on it. It also changes the
    zone's attributes, and so the rents of the supplier's units there, with occupants held fixed (eq. B9).
    """
    adjustment = (1 + economy.anticipation) * savings(economy.economies, new, in_type)
    if economy.anticipation:
        exposure = option_means(winners, economy.tastes).transpose(0, 2, 1) @ mix.new_shares
        adjustment += economy.anticipation * economy.ratio * (mix.marginal @ exposure)
    return adjustment.reshape(len(new), -1)


@dataclass(frozen=True, eq=False)
class Usage:
    """Both sides of some limits, arranged to be positive: `used` <= `allowed`."""

    used: Array
    allowed: Array

    @classmethod
    def of(cls, positive: Array, negative: Array, room: Array) -> "Usage":
        return cls(positive + np.maximum(-room, 0) + TINY, negative + np.maximum(room, 0) + TINY)

    @property
    def slack(self) -> Array:
        """A logarithm, which is almost linear in the shadow price (eq. 10)."""
        return np.log(self.allowed) - np.log(self.used)


def zone_usage(economy: Economy, new: Array) -> Usage:
    """[zone, slot]."""
    weights, units = economy.limits.zone_weights, new.sum(axis=2)[..., None]
    positive, negative = np.maximum(weights, 0) @ units, np.maximum(-weights, 0) @ units
    return Usage.of(positive[..., 0], negative[..., 0], economy.limits.zone_room)


def wide_usage(economy: Economy, new: Array, located: Array | None = None) -> Usage:
    """[wide limit]. `located` is needed where a limit weighs agents."""
    limits = economy.limits
    sides = [np.tensordot(np.maximum(sign * limits.wide_on_new, 0), new, 3) for sign in (1, -1)]
    for c, span in limits.spans.items():
        assert located is not None
        for side, sign in zip(sides, (1, -1), strict=True):
            side[c] += (np.maximum(sign * limits.wide_on_located[c][span], 0) * located[span]).sum()
    return Usage.of(sides[0], sides[1], limits.wide_room)
