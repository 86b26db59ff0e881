"""Attributes that reach across zones, such as access to jobs.

    w[i, l]  = exp(-decay travel[i, l])
    total[i] = sum_l w[i, l] (what zone l alone would give)

A mean divides two such totals. What the other zones add to a zone's sums is its *spillover*. Given the
spillovers, each zone's attributes depend on that zone alone.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import autograd.numpy as anp
import numpy as np

from rbsm_opt.land.inputs.data import Array
from rbsm_opt.land.inputs.travel import Reach
from rbsm_opt.land.model.arithmetic import product

if TYPE_CHECKING:
    from rbsm_opt.land.formulations.algebra.statement import Statement


def spillovers(reaches: dict[int, Reach], totals: Array, transposed: bool = False) -> Array:
    """From each zone's own part in the sums that reach across zones, [zone, such sum]."""
    weights = [reach.others.T if transposed else reach.others for reach in reaches.values()]
    return anp.stack([matrix @ totals[:, n] for n, matrix in enumerate(weights)], axis=1)


def with_spillovers(reaches: dict[int, Reach], sums: Array, spill: Array) -> Array:
    """[zone, sum]."""
    own = np.ones(sums.shape)
    own[:, list(reaches)] = np.transpose([reach.own for reach in reaches.values()])
    return sums * own + spill @ np.eye(sums.shape[1])[list(reaches)]


# In Pyomo


def add_totals(s: Statement, own_part: Callable[[Statement, int, str], Any]) -> None:
    """A variable for each zone's own part in each sum, so that a spillover is linear in variables."""
    totals, sums = s.start.mix.totals, list(s.economy.neighbourhoods.reaches)
    first = {(k, zone): float(totals[z, n]) for n, k in enumerate(sums) for zone, z in s.zones.items()}
    s.add_variable("zone_total", first, "a zone's own part in a sum across zones")

    @s.model.Constraint(list(first))
    def zone_total_adds_up(m: Any, k: int, zone: str) -> Any:
        return m.zone_total[k, zone] == own_part(s, k, zone)


def total(s: Statement, k: int, zone: str) -> Any:
    """Zones without a market have constant totals."""
    reaches, z = s.economy.neighbourhoods.reaches, s.zones[zone]
    parts = s.start.mix.totals[:, list(reaches).index(k)].astype(object)
    parts[list(s.zones.values())] = [s.model.zone_total[k, other] for other in s.zones]
    weights = reaches[k].others[z] + reaches[k].own[z] * (np.arange(len(parts)) == z)
    return product(weights[None], parts)[0]
