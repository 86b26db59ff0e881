"""Where building goes, from two dates.

A zone's building is its net gain in units, so that a unit that changes type is not new. Its mean is
log-linear in how the zone first stood:

    ln E[built] = type's constant + a ln size + b ln density + c (ln density)^2 + d ln share + e rent + costs

`density` is the zone's units over its size, and `share` is the type's part in them. Each submarket has its
own Poisson regression, with errors clustered by zone. What an option built over its mean is its constant.
It is also expected to build more where the nearest zones built more than their means.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from rbsm_opt.calibration.arrow import Scores, indicators
from rbsm_opt.calibration.counts import in_zone, mean_of, open_to_building, share_of, submarkets_of, total_of
from rbsm_opt.calibration.fisher_scoring import TOLERANCE, FisherScoring
from rbsm_opt.calibration.inference import estimate_rows
from rbsm_opt.calibration.parameters import terms_of_cost
from rbsm_opt.calibration.section import CrossSection
from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.scenarios.common import ratio

TERMS = ("ln size", "ln density", "ln density squared", "ln share of type", "rent")
ZONES_FOR_A_TERM = 5  # that built anything; with fewer, building is in proportion to size
NEAREST = 8  # zones


@dataclass(frozen=True, eq=False)
class Stock:
    """At one date, [zone, type]."""

    units: Array
    rents: Array  # nan where unknown


class Building:
    """Between two dates, [zone, type]: what was `built`, with its `fitted` mean, and what was `lost`.

    `expected` is the mean in a year as the zones stand at the later date, with the same total.
    `with_constants` is that, times what each option built over its mean.
    """

    def __init__(
        self, market: LandMarket, dates: Sequence[CrossSection], years: int, costs: Sequence[str], near: Any
    ) -> None:
        self.first, self.last = first, last = _stocks(*dates)
        self.years, self.near = years, near
        data, parts = data_of(market), submarkets_of(data_of(market))
        change, zones, is_open = last.units - first.units, in_zone(parts), open_to_building(data, last.units)
        gained, lost = (total_of(x, zones).clip(0) * share_of(x.clip(0), zones) for x in (change, -change))
        self.built = built = gained * is_open
        # A rent that is filled in serves only to predict.
        self.has_terms = ~(np.isnan(first.rents) & (first.units > 0) & ~np.isnan(first.rents).all(axis=0))
        labels, columns = terms_of_cost(market, costs)
        priced = ~np.isnan(first.rents + last.rents)
        inflation = ratio(*(mean_of(stock.rents, stock.units * priced, parts) for stock in (last, first)))
        dated = Stock(first.units, first.rents * inflation), last
        terms = np.array([np.dstack([_terms(data.sizes, parts, stock), columns[:, :, 0]]) for stock in dated])
        means, self.estimates = np.zeros((2, *parts.shape)), []
        for part in np.unique(parts[is_open]):
            rows, agent = is_open & (parts == part), data.agents[data.allowed[parts == part].any(axis=0)][0]
            means[:, rows], *numbers = _fitted(built[rows], terms[:, rows], rows, self.has_terms[rows])
            keys = [("building", term, agent if parts.max() else "") for term in (*TERMS, *labels)]
            self.estimates.append(estimate_rows(keys, *numbers))
        (self.fitted, after), self.lost = means, lost
        surprise, members = ratio(built - self.fitted, self.fitted), parts[..., None] == np.unique(parts)
        nearby = (around(near, surprise[..., None], self.fitted[..., None] * members) * members).sum(axis=2)
        slope = np.clip(ratio((self.fitted * nearby * surprise).sum(), (self.fitted * nearby**2).sum()), 0, 1)
        total = np.maximum(total_of(built, parts), 1e-4 * total_of(last.units, parts)) / years
        self.expected = total * share_of(after * (1 + slope * nearby), parts)
        self.with_constants = total * share_of(after * (built + 0.5) / (self.fitted + 0.5), parts)


def _stocks(first: CrossSection, last: CrossSection) -> tuple[Stock, Stock]:
    """Two dates made comparable.

    An option whose vacancies only one date counted has the same rate at both, so that they do not pass for
    building. A type's rents are used only if both dates have most of them.
    """
    then, now = first.observed, last.observed
    differs = (first.layout.has_vacancies & ~then.made_up) != (last.layout.has_vacancies & ~now.made_up)
    units = np.where(differs & (now.let > 0), then.let * ratio(now.units, now.let), then.units)
    usable = 2 * first.has_rent.sum(axis=0) >= (then.units > 0).sum(axis=0)
    usable &= 2 * last.has_rent.sum(axis=0) >= (now.units > 0).sum(axis=0)
    before, after = np.where(usable, [then.rents, now.rents], np.nan)
    return Stock(units, before), Stock(now.units, after)


@np.errstate(divide="ignore", invalid="ignore")  # options that are closed have no terms
def _terms(sizes: Array, parts: Positions, stock: Stock) -> Array:
    """[zone, type, term]. An unknown rent is the mean of its type."""
    zones, units, known = in_zone(parts), stock.units, ~np.isnan(stock.rents)
    density = np.log(total_of(units + 1, zones) / mean_of(sizes, sizes > 0, zones))
    rents = np.where(known, stock.rents, mean_of(stock.rents, units * known, np.arange(units.shape[1])))
    return np.dstack([np.log(sizes), density, density**2, np.log(share_of(units + 1, zones)), rents])


@np.errstate(over="ignore", invalid="ignore")
def _fitted(built: Array, terms: Array, rows: Mask, used: Mask) -> tuple[Array, Array, Array]:
    """Means [date, row], and the terms' slopes and errors, or nan. The `used` rows are fitted."""
    (zones, types), then = np.nonzero(rows), terms[0]
    constants, centre, spread = types[:, None] == np.unique(types), then.mean(axis=0), then.std(axis=0)
    has_evidence = len(np.unique(zones[built > 0])) >= ZONES_FOR_A_TERM * len(TERMS)
    spread = np.where((spread > 1e-9 * np.abs(centre)) & has_evidence, spread, np.inf)
    terms = terms.clip(then.min(axis=0), then.max(axis=0))  # the fit says nothing of zones unlike any before
    designs = np.dstack([[constants] * 2, (terms - centre) / spread])
    unit, sizes = built.mean() or 1.0, np.exp(then[:, 0]) / np.exp(then[:, 0]).mean()
    x, y, zones, size = designs[0, used], built[used] / unit, zones[used], designs.shape[2]

    def scores_at(theta: Array) -> Scores:
        means, scores = sizes[used] * np.exp(x @ theta), Scores.zeros(len(rows), size)
        scores.add_regression(zones, y - means, means, x)
        return scores

    # A weak prior on every slope keeps it finite where some group of zones built nothing.
    every = np.ones(size, bool)
    search = FisherScoring(np.zeros(size), np.full(size, -np.inf), np.arange(size), len(y), every.copy())
    free = np.isin(np.arange(size), search.independent(scores_at(search.theta), every))
    error = search.maximise(lambda b: y @ x @ b - sizes[used] @ np.exp(x @ b), scores_at, free, 200)
    if not error < TOLERANCE:
        raise ConvergenceError("The fit of building reached no maximum.", search.theta, {"score": error})
    means, errors = sizes * np.exp(designs @ search.theta), np.full(size, np.nan)
    information = search.penalised(scores_at(search.theta))[1].information
    influence = np.linalg.solve(information[np.ix_(free, free)], x.T[free])
    if len(np.unique(zones)) > size:
        leverage = means[0, used] * (influence * x.T[free]).sum(axis=0)
        errors[free] = clustered(influence * (y - means[0, used]), zones, leverage)
    slopes, errors = (each[constants.shape[1] :] / spread for each in (search.theta + 0 * errors, errors))
    return unit * means, slopes + (np.arange(len(slopes)) == 0), errors  # size is in the means already


def clustered(effects: Array, zones: Positions, leverage: Array) -> Array:
    """Standard errors from each row's `effects` [coefficient, row], summed by zone.

    Each zone's are inflated by its leverage, as in the jackknife.
    """
    by_zone = indicators(zones, zones.max() + 1)
    return np.linalg.norm((by_zone @ effects.T).T / (1 - (by_zone @ leverage).clip(max=0.9)), axis=1)


def nearest_zones(market: LandMarket) -> Any:
    """Sparse [zone, other]: 1 for the nearest. Without coordinates, shapes or travel there are none."""
    reader, n = reader_of(market), len(data_of(market).zones)
    for measure in ("distance", *reader.travel.used):
        with suppress(LookupError):
            travel = np.where(np.eye(n, dtype=bool), np.inf, reader.reach(measure, 0.0).travel)
            return sparse.csr_array(np.isfinite(travel) & _least(travel, min(NEAREST, n)), dtype=float)
    return sparse.csr_array((n, n))


def _least(values: Array, count: int) -> Mask:
    """So many in each row, and of equal ones the first."""
    bound = np.partition(values, count - 1, axis=1)[:, [count - 1]]
    below, tied = values < bound, values == bound
    return below | tied & (tied.cumsum(axis=1) <= count - below.sum(axis=1, keepdims=True))


def around(near: sparse.csr_array, values: Array, weights: Array) -> Array:
    """The mean of the nearest zones' own weighted means, [zone, 1, n], from values [zone, type, n]."""
    by_zone = ratio((values * weights).sum(axis=1), weights.sum(axis=1))
    return ratio(near @ by_zone, near @ np.sign(weights.sum(axis=1)))[:, None]
