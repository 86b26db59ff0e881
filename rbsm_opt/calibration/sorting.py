"""Who has the cheap homes of a zone and who the dear ones, from a survey of each cluster's mean rent.

Where a census counts clusters by zone and dwellings by type, and not the two together, the table N is

    N[h, v, i] = a[h, i] b[v, i] odds[h, v, i] exp(keenness[h] r[v, i])

a and b meet the census, and each cluster's keenness for dear homes meets its mean rent. Of all tables that
do, this is the nearest to the fitted odds. If owning costs more than renting, it also rises with the rent.
"""

import numpy as np

from rbsm_opt.calibration.counts import any_of, crossed, in_zone, mean_of, total_of
from rbsm_opt.calibration.section import FittedAuctions
from rbsm_opt.errors import InputError
from rbsm_opt.land.data import Array
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.words import amount

KEENEST = 5.0  # for a home that is one standard deviation dearer; more would leave the others all but empty
FAR = 0.4  # of a mean rent: a survey that is missed by more must be of something else


def sorted_by_rent(auctions: FittedAuctions, warnings: list[str]) -> Array:
    """The households [zone, type, agent]. `warnings` are told how far the survey is missed."""
    observed, cells = auctions.section.observed, auctions.households
    data, layout = observed.data, observed.layout
    by_zone, let, counts = cells.sum(axis=1), cells.sum(axis=2), cells.sum(axis=(0, 1))
    rents = np.where(np.isnan(observed.rents), auctions.rents, observed.rents) * (let > 0)
    above = (let > 0) * (rents - mean_of(rents, let, in_zone(layout.option_submarket)))

    def mean(values: Array) -> Array:
        return ratio(np.einsum("zvh,zv->h", cells, values), counts)

    # The census fixes all the rent that is paid. So a survey of every cluster can only say how it is shared.
    known, parts = ~np.isnan(observed.cluster_rents) & (counts > 0), layout.submarket
    wanted = np.where(known, observed.cluster_rents, 0.0)
    scale = ratio(total_of(counts * mean(rents), parts), total_of(counts * wanted, parts))
    scale[any_of(~known & (counts > 0), parts)] = 1.0
    wanted, keenness, spread = wanted * scale, np.zeros(len(counts)), np.sqrt(mean(above**2))
    for _ in range(5_000):
        step = known * ratio(wanted - mean(rents), spread).clip(-1, 1)
        step = np.clip(keenness + step, -KEENEST, KEENEST) - keenness
        keenness, cells = keenness + step, cells * np.exp(above[..., None] * ratio(step, spread))
        cells *= ratio(by_zone, cells.sum(axis=1))[:, None]
        cells *= ratio(let, cells.sum(axis=2))[..., None]
        if np.abs(step).max() < 1e-10:
            break
    cells = crossed(cells, by_zone, let)
    if abs(worst := max(scale[known] - 1, key=abs)) > 0.01:
        warnings.append(f"cluster_rents are scaled by {worst:+.0%}, to add up to the observed rents.")
    gaps = known * np.abs(ratio(mean(rents), wanted) - 1)
    if gaps[h := gaps.argmax()] > 1e-3:
        miss = f"No sorting within zones lets '{data.agents[h]}' pay a mean rent of {amount(wanted[h])}"
        warnings.append(f"{miss}. The nearest is {amount(mean(rents)[h])}. Split the types by their rents.")
    if max(gaps[h], abs(worst)) > FAR:
        raise InputError(f"{' '.join(warnings)} That is too far. Check that all rents are in the same money.")
    return cells
