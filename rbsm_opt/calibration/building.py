"""Supply, from what was built between two dates.

A zone's building is its net gain in units, and its mean is log-linear in how the zone first stood:

    ln E[built] = type's constant + a ln size + b ln density + c (ln density)^2 + d ln share + e rent + costs

`density` is the zone's units over its size, and `share` is the type's part in them. Each submarket has its
own Poisson regression, with errors clustered by zone. What an option built over its mean is its constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rbsm_opt.calibration.counts import in_zone, mean_of, total_of
from rbsm_opt.calibration.dwellings import open_to_building, submarkets_of
from rbsm_opt.calibration.fisher_scoring import FisherScoring, independent
from rbsm_opt.calibration.inference import estimate_rows
from rbsm_opt.calibration.parameters import terms_of_cost
from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.land.market import data_of
from rbsm_opt.scenarios.common import ratio

TERMS = ("ln size", "ln density", "ln density squared", "ln share of type", "rent")
ZONES_FOR_A_TERM = 5  # with fewer, building is in proportion to size


@dataclass(frozen=True, eq=False)
class Stock:
    """At one date, [zone, type]."""

    year: int
    units: Array
    rents: Array  # nan where unknown

    @property
    def lacks_rent(self) -> Mask:
        """Units stand here without a rent, although others of their type have one."""
        return np.isnan(self.rents) & (self.units > 0) & ~np.isnan(self.rents).all(axis=0)


@dataclass(frozen=True, eq=False)
class Building:
    """Units a year, [zone, type]."""

    first: Stock
    last: Stock
    past: Array  # what was built between the dates
    fitted: Array  # its mean
    expected: Array  # the mean as the zones stand at the later date, with the same total
    with_constants: Array  # that, times what each option built over its mean
    lost: Array  # units, over the whole time
    estimates: pd.DataFrame


def building_between(market: LandMarket, first: Stock, last: Stock, costs: Sequence[str]) -> Building:
    data, years = data_of(market), last.year - first.year
    parts, is_open = submarkets_of(data), open_to_building(data, last.units)
    change, zones = last.units - first.units, in_zone(parts)
    net = total_of(change, zones)  # a unit that changes type is neither built nor lost
    built, lost = (
        (sign * net).clip(0) * ratio(own := (sign * change).clip(0), total_of(own, zones)) for sign in (1, -1)
    )
    built = built * is_open
    labels, columns = terms_of_cost(market, costs)
    priced = ~np.isnan(first.rents + last.rents)
    inflation = ratio(*(mean_of(s.rents, s.units * priced, parts) for s in (last, first)))
    then, now = (
        np.concatenate([_terms(data.sizes, parts, stock.units, rents), columns[:, :, 0]], axis=2)
        for stock, rents in ((first, first.rents * inflation), (last, last.rents))
    )
    before, after, tables = np.zeros(parts.shape), np.zeros(parts.shape), []
    for part in np.unique(parts[is_open]):
        rows, agent = is_open & (parts == part), data.agents[data.allowed[parts == part].any(axis=0)][0]
        sides = built[rows], np.log(data.sizes[rows]), then[rows], now[rows]
        before[rows], after[rows], slopes, errors = _fitted(*sides, rows, ~first.lacks_rent[rows])
        slopes[0] += 1
        keys = [("building", term, agent if parts.max() else "") for term in (*TERMS, *labels)]
        tables.append(estimate_rows(keys, slopes, errors))
    total = np.maximum(total_of(built, parts), 1e-4 * total_of(last.units, parts)) / years
    own = np.where(before > 0, after * (built + 0.5) / (before + 0.5), 0.0)
    expected, own = (each * ratio(total, total_of(each, parts)) for each in (after, own))
    return Building(
        first,
        last,
        built / years,
        before / years,
        expected,
        own,
        lost,
        pd.concat(tables or [estimate_rows([], *np.zeros((2, 0)))]),
    )


@np.errstate(divide="ignore", invalid="ignore")  # options that are closed have no terms
def _terms(sizes: Array, parts: Positions, units: Array, rents: Array) -> Array:
    """[zone, type, term]. An unknown rent is the mean of its type."""
    zones, known = in_zone(parts), ~np.isnan(rents)
    in_all = total_of(units + 1, zones)
    density = np.log(in_all / mean_of(sizes, 1.0 * (sizes > 0), zones))
    rents = np.where(known, rents, mean_of(rents, units * known, np.arange(units.shape[1])))
    return np.stack([np.log(sizes), density, density**2, np.log((units + 1) / in_all), rents], axis=2)


def _fitted(
    built: Array, offsets: Array, then: Array, now: Array, rows: Mask, used: Mask
) -> tuple[Array, Array, Array, Array]:
    """Means at both dates, and the terms' slopes and errors, which are nan where they are not identified.

    Only the rows `used` are fitted. The others have a rent filled in, which serves only to predict.
    """
    zones, types = np.nonzero(rows)
    constants, n_zones = 1.0 * (types[:, None] == np.unique(types)), len(np.unique(zones))
    now = now.clip(then.min(axis=0), then.max(axis=0))  # the fit says nothing of zones unlike any before
    centre, spread = then.mean(axis=0), then.std(axis=0)
    varies = (spread > 1e-9 * np.abs(centre)) & (
        len(np.unique(zones[built > 0])) >= ZONES_FOR_A_TERM * len(TERMS)
    )
    spread = np.where(varies, spread, np.inf)
    x, later = (np.column_stack([constants, (terms - centre) / spread]) for terms in (then, now))
    unit, offsets = built.mean() or 1.0, offsets - np.log(np.exp(offsets).mean())
    before, y, size = x, built[used] / unit, x.shape[1]
    x, zones, all_offsets, offsets = x[used], zones[used], offsets, offsets[used]

    def likelihood(theta: Array) -> float:
        return float(y @ (logs := offsets + x @ theta) - np.exp(logs).sum())

    def derivatives(theta: Array) -> tuple[Array, Array]:
        means = np.exp(offsets + x @ theta)
        return x.T @ (y - means), x.T @ (means[:, None] * x)

    kept = independent(x.T @ x, np.arange(size), len(y))[0]
    free = np.isin(np.arange(size), kept)
    # A weak prior on every slope keeps it finite where some group of zones built nothing.
    search = FisherScoring(np.zeros(size), np.full(size, -np.inf), np.arange(size), len(y), free.copy())
    with np.errstate(over="ignore"):
        search.maximise(likelihood, derivatives, free, 200)
    score, information = search.penalised(*derivatives(theta := search.theta))
    if not (error := float(np.abs(score[kept]).max() / len(y))) < 1e-8:
        raise ConvergenceError("The likelihood of building reached no maximum.", theta, {"score": error})
    means, inverse = np.exp(offsets + x @ theta), np.linalg.inv(information[np.ix_(kept, kept)])
    leverage = np.bincount(zones, means * ((x[:, kept] @ inverse) * x[:, kept]).sum(axis=1)).clip(max=0.9)
    by_zone = np.array([np.bincount(zones, column * (y - means)) for column in x.T[kept]]) / (1 - leverage)
    errors = np.full(size, np.nan)
    errors[kept] = np.linalg.norm(inverse @ by_zone, axis=1) if n_zones > size else np.nan
    slopes, errors = (each[constants.shape[1] :] / spread for each in (theta + 0 * errors, errors))
    return (
        unit * np.exp(all_offsets + before @ theta),
        unit * np.exp(all_offsets + later @ theta),
        slopes,
        errors,
    )
