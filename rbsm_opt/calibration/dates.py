"""Several dates. The last is the base year, and the earlier ones tell what is built and what lasts.

**Building.** A zone's building is its net gain in units, and its mean is log-linear in how it first stood:

    ln E[built] = type's constant + a ln size + b ln density + c (ln density)^2 + d ln share + e rent + costs

`density` is the zone's units over its size, and `share` is the type's part in them. Each submarket has its
own Poisson regression, with errors clustered by zone. What an option built over its mean is its constant.

**Persistence.** A zone's constants last only in part from one date to the next:

    c[later] = own c[earlier] + around (the mean of c[earlier] in the nearest zones) + pull[h] x + news

c is the part of the bid constants that sets a zone's mix of clusters, and leaves rents alone. x is how the
zone stood at the earlier date: its rents, its types, and the building to be expected. So constants fade at
the rate `own`, towards what their surroundings and x predict. This forecasts, and claims no cause.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.calibration.counts import crossed, in_zone, mean_of, open_to_building, submarkets_of, total_of
from rbsm_opt.calibration.estimation import estimate_rows
from rbsm_opt.calibration.fisher_scoring import FisherScoring, independent
from rbsm_opt.calibration.likelihood import CrossSection
from rbsm_opt.calibration.model import Constants, cost_table
from rbsm_opt.calibration.parameters import Specification, terms_of_cost
from rbsm_opt.calibration.sorting import with_margins
from rbsm_opt.calibration.tables import households_by_date, read_observed
from rbsm_opt.errors import ConvergenceError, InputError, prefixed
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, LandData, Mask, Positions, by_agent
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.mechanisms.base import carried
from rbsm_opt.land.mechanisms.neighbours import Mix, bids_at
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.scenarios.markets import with_columns
from rbsm_opt.tables import Table
from rbsm_opt.words import amount, names

TERMS = ("ln size", "ln density", "ln density squared", "ln share of type", "rent")
ZONES_FOR_A_TERM = 5  # with fewer, building is in proportion to size
NEAREST = 8  # zones
ZONES_FOR_A_PULL = 10  # of x; with fewer, x is left out
MOST = 0.99  # of a constant that can last
COSTS_LAST = 0.95  # a year, unless the model or a third date says otherwise
HORIZON = 10.0  # years: what cannot fade goes by the pace that is expected then
CHURN = 0.01  # of the units, a year: more than this, both gained and lost, is seldom all building and decay


# Building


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
    after = after * _in_surroundings(market, built, before, parts)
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


def _in_surroundings(market: LandMarket, built: Array, fitted: Array, parts: Positions) -> Array:
    """The multiple of its mean that an option would be expected to build, from what the nearest zones did."""
    surprise, members = ratio(built - fitted, fitted), parts[..., None] == np.unique(parts)
    around = (_around(market, surprise[..., None] * members, fitted[..., None] * members) * members).sum(
        axis=2
    )
    spread = (fitted * around**2).sum()
    return 1 + around * np.clip((fitted * around * surprise).sum() / spread if spread else 0.0, 0, 1)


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


# Persistence


@dataclass(frozen=True, eq=False)
class Persistence:
    slopes: Array  # own and around, over the time between the dates; nan where not identified
    errors: Array
    kept: float  # own, from 0 to 1
    fading: Array  # [zone, type, agent], in money


def persistence_between(
    market: LandMarket, earlier: CrossSection, located: Array, units: Array, building: Building
) -> Persistence:
    """`market` holds the estimated tastes, without constants. `located` and `units` are the base year's."""
    data, seen = data_of(market), earlier.observed.located
    values = Mix.of(data, located, units, 0 * data.costs).attributes
    bidding = data.allowed & (data.counts > 0)
    offers = data.mu * bids_at(data, earlier.sample.attributes)
    if earlier.observed.is_margins:
        odds = np.exp(offers - offers.max(axis=2, keepdims=True)).clip(1e-12) * (
            seen.sum(2, keepdims=True) > 0
        )
        cells = crossed(odds * bidding, seen.sum(axis=1).clip(0.5) * bidding.any(axis=1), seen.sum(axis=2))
    else:
        cells = seen.clip(0.5) * bidding
    let, let_then = located.sum(axis=2), seen.sum(axis=2)
    shares = ratio(bidding * data.counts, (bidding * data.counts).sum(axis=2, keepdims=True))
    weights = ratio(let * let_then, let + let_then)[..., None] * shares
    then = _mix(cells, offers, shares, weights) * (let_then > 0)[..., None]
    now = _mix(located, data.mu * bids_at(data, values), shares, weights)

    parts, years = submarkets_of(data), building.last.year - building.first.year
    state_then = _state(parts, building.first, years * building.fitted)
    state_now = _state(parts, building.last, years * building.expected)
    weights = weights * ~building.first.lacks_rent[..., None]
    sides = np.stack([now, then, _around(market, then, let_then[..., None] * shares)], axis=3)
    foreseen = np.zeros(sides.shape)  # what x predicts of each side, as the zones stand now
    for h in np.flatnonzero(weights.any(axis=(0, 1))):
        rows = weights[..., h] > 0
        terms = state_then.shape[2] if rows.any(axis=1).sum() >= ZONES_FOR_A_PULL * state_then.shape[2] else 1
        x, root = state_then[rows][:, :terms], np.sqrt(weights[rows][:, h, None])
        pulls = np.linalg.lstsq(root * x, root * sides[rows][:, h], rcond=1e-7)[0]
        sides[:, :, h] -= state_then[..., :terms] @ pulls
        foreseen[:, :, h] = state_now[..., :terms].clip(x.min(axis=0), x.max(axis=0)) @ pulls
    slopes, errors = _regression(sides[..., 0], sides[..., 1:], weights)
    if np.isnan(slopes[0]):
        return Persistence(slopes, errors, 1.0, 0 * now)
    own = float(np.clip(slopes[0], 0, MOST))
    around = float(np.clip(np.nan_to_num(slopes[1]), 0, 1 - own))
    lasting = around * _around(market, now, let[..., None] * shares) + foreseen @ [1, -own, -around]
    return Persistence(slopes, errors, own, _relative(now - lasting / (1 - own), located) / data.mu)


def _relative(bids: Array, located: Array) -> Array:
    """Less their mean over each option's households, so that they leave its rent alone."""
    shares = ratio(located, located.sum(axis=2, keepdims=True))
    return (bids - (bids * shares).sum(axis=2, keepdims=True)) * (located > 0)


def remixed(located: Array, fall: Array) -> Array:
    """Who lives in the same units after this fall in scaled bids."""
    cells = located * np.exp(-fall)
    return cells * ratio(located.sum(axis=2), cells.sum(axis=2))[..., None]


def _state(parts: Positions, stock: Stock, building: Array) -> Array:
    """[zone, type, term]: 1, and the zone's rank in rents, its share of units to come, and its types."""
    zones, units = in_zone(parts), stock.units
    ranks = pd.DataFrame(stock.rents).rank(pct=True).to_numpy() - 0.5  # an unknown zone is a middling one
    growth = ratio(total_of(building, zones), total_of(building + units, zones))
    types = [mean_of(0 * units + own, units, zones) for own in np.eye(units.shape[1])[1:]]
    return np.stack(
        [np.ones(units.shape), mean_of(ranks, units * ~np.isnan(ranks), zones), growth, *types], axis=2
    )


def _mix(cells: Array, offers: Array, shares: Array, weights: Array) -> Array:
    """Scaled constants, with a mean of 0 over each option's clusters and over each cluster's options."""
    constants = np.log(np.where(cells > 0, cells, 1.0)) - offers
    for _ in range(20):  # once is enough, unless some bids are barred
        constants -= (constants * shares).sum(axis=2, keepdims=True)
        constants -= ratio((constants * weights).sum(axis=(0, 1)), weights.sum(axis=(0, 1)))
    return constants * (cells > 0)


def _around(market: LandMarket, constants: Array, weights: Array) -> Array:
    """The mean in the nearest zones that each cluster lives in; 0 without coordinates or travel times."""
    reader = reader_of(market)
    for measure in ("distance", *reader.travel.used):
        try:
            travel = reader.reach(measure, 0.0).travel.copy()
        except LookupError:
            continue
        np.fill_diagonal(travel, np.inf)
        nearest = np.argsort(travel, axis=1, kind="stable")[:, :NEAREST]
        counts = (
            np.isfinite(np.take_along_axis(travel, nearest, 1))[..., None]
            * (weights.sum(axis=1) > 0)[nearest]
        )
        by_zone = ratio((constants * weights).sum(axis=1), weights.sum(axis=1))
        means = ratio((by_zone[nearest] * counts).sum(axis=1), counts.sum(axis=1))
        return means[:, None] + 0 * constants
    return 0 * constants


def _regression(y: Array, x: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted least squares with errors clustered by zone. A term that does not vary has no slope."""
    slopes, errors = np.full((2, x.shape[3]), np.nan)
    n_zones = (weights.sum(axis=(1, 2)) > 0).sum()
    used = np.einsum("zvh,zvhk->k", weights, x**2) > 1e-10 * weights.sum()
    used[1] &= n_zones > 2 * NEAREST
    if used[0] and n_zones > 3:
        x = x[..., used]
        inverse = np.linalg.pinv(np.einsum("zvh,zvhk,zvhl->kl", weights, x, x))
        slopes[used] = inverse @ np.einsum("zvh,zvhk->k", weights * y, x)
        by_zone = np.einsum("zvh,zvhk->zk", weights * (y - x @ slopes[used]), x)
        errors[used] = np.linalg.norm(by_zone @ inverse, axis=0) * np.sqrt(n_zones / (n_zones - 3))
    return slopes, errors


# Both, written into the model


class History:
    """`sections` are the dates in order. The last has the base year's building, and lambda if asked for.

    Building is more than the net gain, by the share of the stock that is `replaced` in a year.
    """

    def __init__(
        self,
        market: LandMarket,
        dates: Mapping[int, Mapping[str, Table]],
        asked: Specification,
        replaced: float,
    ) -> None:
        data, self.years = data_of(market), sorted(dates)[-3:]
        if not data.free_entry or carried(data):
            raise InputError(
                'Several dates need entry = "free" under [supply], without economies or anticipation. '
                "Change the model, or give one date."
            )
        if "fading_bids" in reader_of(market).tables:
            raise InputError(
                "This model has constants from earlier dates. Calibrate the one that it came from."
            )
        scales = tuple(name for name in asked.scales if name != "lambda")
        specification = replace(asked, scales=scales, costs=(), constants=True)
        counts = households_by_date({t: dates[t] for t in self.years}, data.agents, data.zones, data.types)
        self.sections = [_section(market, dates[t], counts[t], specification, t) for t in self.years]
        pairs = pairwise(zip(self.years, self.sections, strict=True))
        fits = [building_between(market, *_stocks(*first, *last), asked.costs) for first, last in pairs]
        self.building, self.gap = fits[-1], self.years[-1] - self.years[-2]
        self.identification = [f"Supply comes from what was built from {self.years[-2]} to {self.years[-1]}."]
        self.warnings = [
            f"In {year}: {warning}"
            for year, section in zip(self.years[:-1], self.sections, strict=False)
            for warning in section.observed.warnings
            if warning not in self.sections[-1].observed.warnings
        ]
        _refuse_churn(data, self.building)
        self.estimates = [self.building.estimates]
        self.costs_last = self._costs_last(market, fits)
        if "lambda" in asked.scales:
            market = self._with_lambda(market)

        weight = self.costs_last ** (self.gap / 2)  # the constants are those of the middle of the period
        yearly = weight * self.building.with_constants + (1 - weight) * self.building.expected
        units = self.building.last.units
        past, self.lasting = (
            data.years * (net + replaced * units) / (1 + data.years * replaced)
            for net in (yearly, self.building.expected)
        )
        # Zones that lost homes go on losing them, as far as a zone's own pace is expected to last.
        self.losses = (
            weight
            * self.costs_last**HORIZON
            * ratio(self.building.lost, self.gap * self.building.first.units)
        )
        self.sections[-1] = CrossSection(
            *read_observed(dates[self.years[-1]], market, specification, past), specification
        )

    def _costs_last(self, market: LandMarket, fits: list[Building]) -> float:
        """With three dates: the weight that the first period's constants deserve in the second's building."""
        rate = float(market.settings.get("persistence", {}).get("costs", COSTS_LAST))
        if len(fits) > 1:
            first, second = fits
            x = ratio(first.with_constants - first.expected, np.sqrt(first.expected)).sum(axis=1)
            built = second.past * first.expected.sum() / (second.past.sum() or 1.0)
            y = ratio(built - first.expected, np.sqrt(first.expected)).sum(axis=1)
            if x @ x > 1e-9 * first.expected.sum() and second.past.any():
                weight, span = x @ y / (x @ x), (self.years[2] - self.years[0]) / 2
                error = np.linalg.norm(x * (y - weight * x)) / (x @ x)
                keys = [("persistence", f"costs, over {span:g} years", "")]
                self.estimates.append(estimate_rows(keys, np.array([weight]), np.array([error])))
                return float(np.clip(weight, 0, 1) ** (1 / span))
        self.identification.append(
            f"Cost constants are assumed to keep {rate:.0%} a year; a third date would estimate that."
        )
        return rate

    def _with_lambda(self, market: LandMarket) -> LandMarket:
        """The submarkets' slopes in rent, weighted by their precision."""
        rows = self.building.estimates.query("term == 'rent' and status == 'estimated'")
        weights = 1 / (rows["std_error"].to_numpy() ** 2 + 1e-300)
        error = float(weights.sum()) ** -0.5 if len(rows) else np.nan
        value = float(weights @ rows["estimate"].to_numpy()) * error**2
        if not value > 2 * error:
            value = error = np.nan
            self.warnings.append(
                "lambda is not identified: building did not clearly rise with the rents observed at the "
                "earlier date. It keeps the model's value."
            )
        self.estimates.append(estimate_rows([("lambda", "", "")], np.array([value]), np.array([error])))
        return market if np.isnan(value) else market.replace(lambda_=value)

    def with_fading(
        self, estimated: LandMarket, constants: Constants, odds: Array
    ) -> tuple[LandMarket, pd.DataFrame]:
        """The model with the part of its constants that fades, and all the estimates that rest on dates.

        A survey may have sorted the base year within its zones, and nothing sorts the earlier date. So both
        are compared at the fitted `odds`, and the sorted zones then get the same change in their mix.
        """
        data, base = data_of(constants.market), constants.base
        is_sorted = not np.isnan(self.sections[-1].observed.cluster_rents).all()
        located = with_margins(odds, base.located) if is_sorted else base.located
        found = persistence_between(estimated, self.sections[-2], located, base.units, self.building)
        fading = found.fading
        if is_sorted:
            later = with_margins(base.located, remixed(located, data.mu * fading))
            fading = _relative(np.log(ratio(base.located, later) + (later == 0)), base.located) / data.mu
        keys = [("persistence", f"{term}, over {self.gap} years", "") for term in ("bids", "bids around")]
        new, lasting = base.new_units.sum(axis=2), self.lasting
        excess: Array = np.log(np.where((new > 0) & (lasting > 0), ratio(new, lasting), 1.0))
        changes: dict[str, Any] = {
            "fading_bids": by_agent(data, fading, "value"),
            "fading_costs": cost_table(data, 0 * data.costs - excess[..., None] / data.lambda_),
            "persistence": {"bids": found.kept ** (1 / self.gap), "costs": self.costs_last},
        }
        estimates = pd.concat([*self.estimates, estimate_rows(keys, found.slopes, found.errors)])
        return constants.market.replace(**changes), estimates


def _stocks(year: int, first: CrossSection, later: int, last: CrossSection) -> tuple[Stock, Stock]:
    """Two dates made comparable.

    An option whose vacancies only one date counted has the same rate at both, so that they do not pass for
    building. A type's rents are used only if both dates have most of them.
    """
    (then, counted_then), (now, counted_now) = (
        (s.observed.located.sum(axis=2), s.layout.has_vacancies & ~s.observed.made_up) for s in (first, last)
    )
    units = np.where((counted_then != counted_now) & (now > 0), then * ratio(last.units, now), first.units)
    usable = np.all([2 * s.has_rent.sum(axis=0) >= (s.units > 0).sum(axis=0) for s in (first, last)], axis=0)
    before, after = (np.where(usable, s.observed.rents, np.nan) for s in (first, last))
    return Stock(year, units, before), Stock(later, last.units, after)


def _refuse_churn(data: LandData, building: Building) -> None:
    """Units that seem to have moved between zones would pass for building, which a forecast continues."""
    parts, first, last = submarkets_of(data), building.first, building.last
    years = last.year - first.year
    for options in (parts == part for part in np.unique(parts[parts >= 0])):
        gained, lost = years * building.past[options].sum(), building.lost[options].sum()
        if min(gained, lost) > CHURN * years * first.units[options].sum():
            raise InputError(
                f"From {first.year} to {last.year}, some zones gain {amount(gained)} units of "
                f"{names(data.types[options.any(axis=0)])} while others lose {amount(lost)}, which is too "
                "much to be building. Bring the dates to the same zones and the same way of counting, or "
                "calibrate on the last one alone."
            )


def _section(
    market: LandMarket, tables: Mapping[str, Table], counts: Array, specification: Specification, year: int
) -> CrossSection:
    """One date as it stood, with its own counts of agents."""
    location = tables["location"]
    if "count" not in location and "weight" not in location and "agent" in location:
        raise location.error(None, "with several dates, each must count the whole city. Add count or weight.")
    market = market.replace(agents=with_columns(market, "agents", count=counts.sum(axis=0)))
    nothing = np.zeros(data_of(market).stock.shape)
    with prefixed(f"In {year}: ", InputError):
        return CrossSection(*read_observed(tables, market, specification, nothing), specification)
