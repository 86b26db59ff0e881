"""How far zones are from one another, and the weight that one has in another's attributes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.distance import cdist

from rbsm_opt.errors import suggestion

if TYPE_CHECKING:
    from rbsm_opt.land.inputs.data import Array
    from rbsm_opt.tables.inputs import Inputs

DISTANCE = "distance"  # the name of the straight line, unless `travel` has such a column


@dataclass(frozen=True, eq=False)
class Reach:
    """The weights exp(-decay travel), each row over its largest so that a steep decay cannot underflow."""

    travel: Array  # [from, to]; inf for an absent pair
    decay: float

    @cached_property
    def _nearest(self) -> Array:
        return np.nan_to_num(self.travel.min(axis=1), posinf=0.0)

    @property
    def log_largest(self) -> Array:
        """ln of each row's largest weight."""
        return -self.decay * self._nearest

    @cached_property
    def own(self) -> Array:
        """The weight of each zone in its own attributes."""
        return self._weights(self.travel.diagonal() - self._nearest)

    @cached_property
    def others(self) -> Array:
        """[from, to], with a diagonal of 0."""
        weights = self._weights(self.travel - self._nearest[:, None])
        np.fill_diagonal(weights, 0.0)
        return weights

    def spread(self, values: Array) -> Array:
        return self.own * values + self.others @ values

    def _weights(self, further: Array) -> Array:
        return np.exp(-self.decay * further) if self.decay else 1.0 * (further < np.inf)


def travel_matrix(inputs: Inputs, measure: str) -> Array:
    """A column of `travel`, or the straight line, as [from, to]. `LookupError` says what is wrong."""
    table, zones = inputs["travel"], inputs["zones"]
    if measure in table:
        matrix = np.full((len(zones), len(zones)), np.inf)
        matrix[table["from"], table["to"]] = table.numbers(measure, default=np.inf, minimum=0)
        return matrix
    if measure != DISTANCE:
        remedy = suggestion(measure, [*table.others("from", "to"), DISTANCE])
        raise LookupError(f"no column '{measure}' in the table 'travel'. {remedy}")
    if "x" not in zones or "y" not in zones:
        raise LookupError(f"the straight line needs the columns 'x' and 'y' in {zones.name}. Add them.")
    points = np.column_stack([zones.numbers("x"), zones.numbers("y")])
    return cdist(points, points)
