"""The unknowns of the reduced system, from which every quantity follows by formula."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from rbsm_opt.land.data import Array
from rbsm_opt.land.economy import Economy


@dataclass(frozen=True, eq=False)
class Point:
    """Three blocks for each zone, then four for the city. Residuals come in the same shape."""

    attributes: Array  # [zone, attribute]
    adjustments: Array  # [zone, type x supplier]: economies and pi'; no columns without them
    zone_prices: Array  # [zone, slot]: gamma
    levels: Array  # [agent]
    rho: Array  # [supplier group]
    wide_prices: Array  # [wide limit]
    type_means: Array  # [type x supplier]: new units per zone; empty unless costs depend on them

    @classmethod
    def zeros(cls, economy: Economy) -> Self:
        n_zones, offers = len(economy.stock), economy.costs[0].size
        return cls(
            attributes=np.zeros((n_zones, economy.tastes.shape[1])),
            adjustments=np.zeros((n_zones, offers * economy.adjusts_costs)),
            zone_prices=np.zeros(economy.limits.zone_room.shape),
            levels=np.zeros(len(economy.counts)),
            rho=np.zeros(len(economy.totals)),
            wide_prices=np.zeros(len(economy.limits.wide_room)),
            type_means=np.zeros(offers * economy.links_zones),
        )

    def vector(self) -> Array:
        """Zone by zone, then the city's unknowns: the order that makes the Jacobian an arrow."""
        zones = np.hstack([self.attributes, self.adjustments, self.zone_prices])
        return np.concatenate([zones.ravel(), self.levels, self.rho, self.wide_prices, self.type_means])

    def like(self, vector: Array) -> Self:
        """The point of this shape with these values."""
        ends = np.cumsum([getattr(self, field.name).shape[-1] for field in fields(self)])
        n_zones, width = len(self.attributes), ends[2]
        zones = vector[: n_zones * width].reshape(n_zones, width)
        city = vector[n_zones * width :]
        return type(self)(*np.split(zones, ends[:2], axis=1), *np.split(city, ends[3:-1] - width))
