"""Who has the cheap homes of a zone and who the dear ones, from a survey of each cluster's mean rent.

Where a census counts clusters by zone and dwellings by type, and not the two together, the table N is

    N[h, v, i] = a[h, i] b[v, i] odds[h, v, i] exp(keenness[h] r[v, i])

a and b meet the census, and each cluster's keenness for dear homes meets its mean rent. Of all tables that
do, this is the nearest to the fitted odds. If owning costs more than renting, it also rises with the rent.
"""

import numpy as np

from rbsm_opt.calibration.counts import crossed, in_zone, mean_of, total_of
from rbsm_opt.calibration.likelihood import FittedAuctions
from rbsm_opt.errors import InputError
from rbsm_opt.land.data import Array
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.words import amount, names


def sorted_by_rent(auctions: FittedAuctions) -> tuple[Array, str]:
    """The households [zone, type, agent], and a note of what was done."""
    section, observed = auctions.section, auctions.section.observed
    data, layout, cells = section.data, section.layout, auctions.households
    by_zone, let, counts = cells.sum(axis=1), cells.sum(axis=2), cells.sum(axis=(0, 1))
    rents = np.where(np.isnan(observed.rents), auctions.rents, observed.rents) * (let > 0)
    above = (let > 0) * (rents - mean_of(rents, let, in_zone(layout.option_submarket)))

    def mean(values: Array) -> Array:
        return ratio(np.einsum("zvh,zv->h", cells, values), counts)

    # The census fixes all the rent that is paid. So a survey of every cluster can only say how it is shared.
    known, parts = ~np.isnan(observed.rents_paid) & (counts > 0), layout.submarket
    wanted = np.where(known, observed.rents_paid, 0.0)
    is_whole = total_of(1.0 * (~known & (counts > 0)), parts) == 0
    scale = np.where(
        is_whole, ratio(total_of(counts * mean(rents), parts), total_of(counts * wanted, parts)), 1.0
    )
    wanted, keenness, spread = wanted * scale, np.zeros(len(counts)), np.sqrt(mean(above**2)) + 1e-300
    for _ in range(5_000):
        gaps = known * (wanted - mean(rents))
        step = np.clip(gaps / spread, -1, 1) / spread
        keenness, cells = keenness + step, cells * np.exp(above[..., None] * step)
        cells *= ratio(by_zone, cells.sum(axis=1))[:, None]
        factors = ratio(let, cells.sum(axis=2))
        cells *= factors[..., None]
        if max(np.abs(factors[let > 0] - 1).max(), np.abs(ratio(gaps, wanted)).max()) < 1e-10:
            note = "Within each zone, clusters are sorted over the types so as to pay their mean rents."
            if abs(worst := max(scale[known] - 1, key=abs)) > 0.01:
                note += f" Those are scaled by {worst:+.0%}, to add up to the observed rents."
            return cells, note
        if np.abs(keenness * spread).max() > 30:
            break
    h = np.abs(ratio(gaps, wanted)).argmax()
    raise InputError(
        f"rents_paid: no sorting within zones lets {names(data.agents[[h]])} pay {amount(wanted[h])} on average, "
        f"and the nearest is {amount(mean(rents)[h])}. Split the types into cheaper and dearer homes."
    )


def with_margins(cells: Array, like: Array) -> Array:
    """The table with the odds of `cells`, and with the other's clusters by zone and let units by type."""
    return crossed(cells * (like > 0), like.sum(axis=1), like.sum(axis=2))
