"""The unknowns of the reduced system, from which every quantity follows by formula."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rbsm_opt.land.inputs.data import Array, Mask
from rbsm_opt.land.model.arithmetic import joined
from rbsm_opt.land.numerics.economy import Economy

OF_ZONES = ("attributes", "adjustments", "zone_prices")
OF_CITY = ("levels", "rho", "joint_prices", "type_means")


@dataclass(frozen=True, eq=False)
class Point:
    """Each zone's unknowns, then the city's. Residuals come in the same shape."""

    attributes: Array  # [zone, attribute]
    adjustments: Array  # [zone, type x supplier]: economies and anticipation; no columns without them
    zone_prices: Array  # [zone, slot]: gamma
    levels: Array  # [agent]
    rho: Array  # [supplier group]
    joint_prices: Array  # [joint limit]
    type_means: Array  # [type x supplier]: new units per zone; empty unless costs depend on them

    @classmethod
    def zeros(cls, economy: Economy) -> Self:
        n_zones, offers = len(economy.stock), economy.costs[0].size
        return cls(
            attributes=np.zeros((n_zones, economy.tastes.shape[1])),
            adjustments=np.zeros((n_zones, offers * economy.adjusts_costs)),
            zone_prices=np.zeros(economy.zone_limits.room.shape),
            levels=np.zeros(len(economy.counts)),
            rho=np.zeros(len(economy.totals)),
            joint_prices=np.zeros(len(economy.joint_limits.room)),
            type_means=np.zeros(offers * economy.links_zones),
        )

    def vector(self) -> Array:
        """Zone by zone, then the city's unknowns: the order that makes the Jacobian an arrow."""
        zones = joined([getattr(self, name) for name in OF_ZONES], axis=1)
        return joined([zones.reshape(-1), *(getattr(self, name) for name in OF_CITY)])

    def like(self, vector: Array) -> Self:
        """The point of this shape with these values."""
        n_zones, width = len(self.attributes), sum(getattr(self, name).shape[1] for name in OF_ZONES)
        zones, city, parts = vector[: n_zones * width].reshape(n_zones, width), vector[n_zones * width :], {}
        for names, values in ((OF_ZONES, zones), (OF_CITY, city)):
            first = 0
            for name in names:
                parts[name] = values[..., first : (first := first + getattr(self, name).shape[-1])]
        return type(self)(**parts)


def inequalities(economy: Economy) -> Mask:
    """Which entries of `Point.vector` are shadow prices that cannot be negative."""
    zone, joint = ~economy.zone_limits.equality, ~economy.joint_limits.equality
    return replace(Point.zeros(economy), zone_prices=zone, joint_prices=joint).vector() > 0
