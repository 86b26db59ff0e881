"""How the observed city stands with its regulations."""

from dataclasses import dataclass

import numpy as np

from rbsm_opt.land.data import Array, LandData, Mask
from rbsm_opt.land.layout import Layout
from rbsm_opt.studies.calibrate.observed import Observed

TIGHT = 1e-7  # use this close to a limit, relative to both, is equal to it
NEARLY_FULL = 0.01  # a limit with less slack than this may have a shadow price
DOUBT = 3.0  # standard errors


@dataclass(frozen=True, eq=False)
class Compliance:
    """All are by regulation."""

    used: Array
    error: Array  # the standard error of `used`, where units are known only from the sample
    slack: Array
    size: Array  # what the slack is small or large against

    @classmethod
    def of(cls, data: LandData, units: Array, variance: Array | float = 0.0) -> "Compliance":
        rules, standing = data.regulations, (units + data.standing - data.stock).ravel()
        used = rules.weights @ standing
        error = np.sqrt(rules.weights**2 @ np.broadcast_to(variance, units.shape).ravel())
        size = (np.abs(rules.limit) + abs(rules.weights) @ standing) / 2
        return cls(used, error, rules.sign * (rules.limit - used), size)

    @classmethod
    def observed(cls, data: LandData, layout: Layout, observed: Observed) -> "Compliance":
        units = observed.units(data, layout)
        sampled = layout.buildable.any(axis=2) & (observed.new_units is None)
        return cls.of(data, units, sampled * units / observed.fraction)

    @property
    def broken(self) -> Mask:
        return self.slack < -TIGHT * self.size - DOUBT * self.error

    @property
    def tight(self) -> Mask:
        return self.slack <= TIGHT * self.size

    @property
    def may_bind(self) -> Mask:
        return self.slack <= NEARLY_FULL * self.size + DOUBT * self.error
