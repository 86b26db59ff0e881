"""The base year, and the constants that make it an equilibrium.

The observed city is scaled to the model's counts, stock and shares, once thin cells are shrunk towards the
fitted model. Eq. 2 and 8 are then inverted cell by cell, for the constants in bids and costs, and

    reserve rent = rent + ln(vacancy rate) / mu

What a ban keeps empty says nothing of bids or costs, and gets the constants of an average option. The base
year may be one of several equilibria, so the model carries it as its start.
"""

from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.calibration.counts import (
    TINY,
    any_of,
    balanced,
    in_zone,
    mean_of,
    share_of,
    shrunk,
    submarkets_of,
    total_of,
)
from rbsm_opt.calibration.model import cost_table, log_building
from rbsm_opt.calibration.observed import layout_without
from rbsm_opt.calibration.section import FittedAuctions
from rbsm_opt.errors import InfeasibleError
from rbsm_opt.land import City, LandMarket
from rbsm_opt.land.data import Array, LandData, Mask, by_agent, by_supplier
from rbsm_opt.land.limits import TIGHT, Compliance
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.mechanisms.anticipation import foreseen_rents
from rbsm_opt.land.mechanisms.neighbours import Mix, bids_at
from rbsm_opt.land.mechanisms.vacancy import rents_when_let
from rbsm_opt.land.starts import WarmStart
from rbsm_opt.land.submarkets import layout_of
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.scenarios.markets import finite_table, with_limits, with_options
from rbsm_opt.words import amount, counted, listing

TRACE = 1e-10  # of a household: keeps a logarithm finite where the fitted model too expects nobody


class Constants:
    """`market` has them, and `city` is its equilibrium. `tables` holds the constants alone.

    The market that is given holds the estimates of `fit`. What had to be changed joins the `warnings`.
    """

    @np.errstate(divide="ignore", invalid="ignore")  # options without units have no share that is let
    def __init__(self, market: LandMarket, fit: FittedAuctions, prices: Array, warnings: list[str]) -> None:
        self._auctions, self._observed, self.warnings = fit, fit.section.observed, warnings
        data, observed = data_of(market), self._observed
        self._layout = layout = layout_without(data, fit.parameters.compliance.broken)
        self._trace = trace = TRACE * min(1.0, data.counts.sum() / layout.bidding.sum())
        self._building = building = layout.buildable.any(axis=2)
        units = data.stock + building * np.maximum(self._built(data, prices), trace)
        let = (located := self._located(data, units)).sum(axis=2)
        built = building * np.maximum(np.where(layout.has_vacancies, units, let) - data.stock, trace)
        new, units = np.maximum(observed.new, trace) * layout.buildable, data.stock + built
        if data.shares is None:
            new *= ratio(built, new.sum(axis=2))[..., None]
        else:
            new = balanced(new, built, built, data.shares * built.sum())
        rents, reserves = self._rents_and_reserves(data, let / units)

        market, prices = self._admitting(market, units, prices)
        data, values = data_of(market), Mix.of(data, located, units, 0 * new).attributes
        # Each cluster's constants have a mean of 0 over its households, and its bid level takes the rest.
        bids = rents[..., None] + np.log(located / units[..., None]) / data.mu - bids_at(data, values)
        counts = np.where(data.counts > 0, located.sum(axis=(0, 1)), np.nan)
        mean = np.where(located > 0, bids * located, 0.0).sum(axis=(0, 1)) / counts
        bids = np.where(located > 0, bids - mean, 0.0)
        levels = mean - (np.log(counts) + np.euler_gamma) / data.mu
        self.city = City(data, located, new, units - let, rents, levels, values, prices)
        costs = _cost_constants(self.city)
        self.tables = {"bid_constants": by_agent(data, bids, "value")}
        self.tables["cost_constants"] = by_supplier(data, costs, "value")

        changes = self._without_building(market)
        changes["bids"] = by_agent(data, reader_of(market).inputs["bids"].values() + bids, "value")
        attributes, rules = pd.DataFrame(values, data.zones, data.attributes.names), data.regulations
        start = WarmStart(pd.Series(levels, data.agents), attributes, pd.Series(prices, rules.index))
        if layout_of(data).builds.any():
            changes["costs"] = cost_table(data, data.costs + costs)
        if not np.array_equal(reserves, data.reserves):
            changes["reserve_rents"] = finite_table(data, reserves)
        self.market = market.replace(**changes, start=start)

    def _built(self, data: LandData, prices: Array) -> Array:
        """New units, [zone, type], with thin counts shrunk towards eq. 8."""
        observed, parts, building = self._observed, self._layout.option_submarket, self._building
        seen = building * (observed.units - data.stock).clip(0)
        logs = log_building(data, self._layout, self._auctions.rents, prices, 0 * data.costs)
        odds = np.where(building, np.exp(logs - logs.max()).sum(axis=2) + TINY, 0.0)
        fraction = 1.0 if observed.counts_new else observed.fraction
        is_whole = (seen % 1 == 0).all() if observed.counts_new else observed.is_whole
        return shrunk(seen, total_of(seen, parts) * share_of(odds, parts), fraction, bool(is_whole))

    def _located(self, data: LandData, units: Array) -> Array:
        """Households that fit the model's counts and these units."""
        observed, layout, auctions, trace = self._observed, self._layout, self._auctions, self._trace
        empties, parts = layout.has_vacancies, layout.option_submarket
        bidding = layout.bidding & layout.active[..., None]
        grows = self._building & ~empties  # each household there is a unit
        evidence, seen = (observed.fraction, observed.is_whole), auctions.households / observed.fraction
        moved = grows * (units - observed.units.clip(data.stock))
        let = np.where(seen.any(axis=2), seen.sum(axis=2) + moved, units)
        cells = shrunk(seen, let[..., None] * auctions.winners * bidding, *evidence).clip(trace) * bidding
        thin = (np.abs(cells - seen) > 2 * trace).sum()
        cells *= np.where(empties & ~seen.any(axis=2), 1.0, ratio(let, cells.sum(axis=2)))[..., None]

        least = np.where(layout.active & ~empties, data.stock, 0.0)
        most = np.where(grows, np.inf, units * np.where(empties, 1 - TRACE, 1.0))
        if observed.counts_new and (observed.is_sample or thin):  # building is then the better known
            built = grows * (units - data.stock)
            lacking = layout.shortage[parts] * share_of(built, parts)
            least += (1 - 1e-12) * np.where(any_of(empties, parts), built, lacking)
        located = balanced(cells, least, most, data.counts)

        # No vacancy among a few units is ordinary, and must not pass for a rent far above the reserve.
        vacant = (units - located.sum(axis=2)) * empties
        usual = total_of(vacant, parts) * share_of(units * empties, parts)
        kept = np.maximum(shrunk(vacant * (vacant > 2 * TRACE * units), usual, *evidence, far=True), vacant)
        if (kept > vacant).any():
            let, thin = units - total_of(vacant, parts) * share_of(kept, parts), thin + (kept > vacant).sum()
            least, most = np.where(empties, let, [least, most])
            located = balanced(located, least, most, data.counts)
        if thin or np.abs(seen - located).max() > 1e-6 * located.max():
            how = f"has {counted(thin, 'thin or empty cell')} shrunk towards the fitted model, and "
            change = f"The base year {how if thin else ''}is scaled to the model's counts and stock"
            share = np.abs(seen - located).sum() / 2 / data.counts.sum()
            self.warnings.append(f"{change}. That moves {share:.2%} of the observed city.")
        return located

    def _rents_and_reserves(self, data: LandData, let: Array) -> tuple[Array, Array]:
        """The share that is `let` gives the reserve rent, unless nothing else tells the rent."""
        observed, layout, types = self._observed, self._layout, np.arange(len(data.types))
        section, (top, bottom) = self._auctions.section, np.moveaxis(observed.rent_codes, 2, 0)
        fitted = np.fmin(np.fmax(self._auctions.rents, top), bottom)
        rents = np.where(np.isnan(observed.rents), fitted, observed.rents)
        own = layout.has_vacancies & (data.free_entry | any_of(section.has_rent, layout.option_submarket))
        rents = np.where(layout.has_vacancies & ~own, rents_when_let(data, let), rents)
        reserves = np.where(own, rents + np.log1p(-let) / data.mu, data.reserves)
        return rents, np.where(~layout.active & any_of(own, types), mean_of(reserves, own, types), reserves)

    def _admitting(self, market: LandMarket, units: Array, prices: Array) -> tuple[LandMarket, Array]:
        """Limits that the base year breaks move to its use. Those that it fills keep their shadow prices."""
        rules, compliance = (data := data_of(market)).regulations, Compliance.of(data, units)
        limits, prices = np.where(compliance.broken, compliance.used, rules.limit), prices * compliance.tight
        try:
            (admitted := with_limits(market, limits)).check()
        except InfeasibleError:  # logit supply needs some slack, and the prices then go into the constants
            full, prices = compliance.tight & ~layout_of(data_of(admitted)).closing, 0 * prices
            limits = np.where(full, compliance.used + 100 * TIGHT * rules.sign * compliance.size, limits)
            admitted = with_limits(market, limits)
        if (moved := limits != rules.limit).any():
            new = limits_against(data, moved, limits, "new limit")
            self.warnings.append(f"To admit the base year, the model has {new}.")
        return admitted, prices

    def _without_building(self, market: LandMarket) -> dict[str, Any]:
        """Without costs or a size, an airport would get as many new homes as a town."""
        data, inputs, layout = data_of(market), reader_of(market).inputs, self._observed.layout
        if layout.builds.any() or data.free_entry:
            return {}
        warning = "Nothing is built in the base year, so it says nothing of costs."
        if layout.has_vacancies.any():
            warning += ' Nor will anything be until every vacancy is filled, unless entry = "free".'
        if "costs" in inputs.tables or inputs.settings.supply.size is not None:
            self.warnings.append(f"{warning} Forecasts rest on the model's own costs and size.")
            return {}
        remedy = "Set size under [supply] to the land that is left, if you know it."
        self.warnings.append(f"{warning} Later building goes by each zone's stock, 'zone_size'. {remedy}")
        options = with_options(market, zone_size=total_of(data.stock, in_zone(submarkets_of(data))))
        return {"options": options, "supply": market.settings.get("supply", {}) | {"size": "zone_size"}}


def _cost_constants(city: City) -> Array:
    """With a mean of 0 over the new units that share a rho. Under free entry they hold the level too."""
    data, new, layout = city.data, city.new_units, layout_of(city.data)
    built = layout.buildable & (new > 0)
    logs = log_building(data, layout, city.rents, city.shadow_prices, new)
    foreseen = foreseen_rents(data, city.located, new, city.attributes)
    constants = np.where(built, (logs - np.log(new)) / data.lambda_ + foreseen, 0.0)
    if data.free_entry:
        return np.where(built, constants, mean_of(constants, new, submarkets_of(data)[..., None]))
    groups = np.arange(len(data.suppliers)) * (data.shares is not None)
    return built * (constants - mean_of(constants, new, groups))


def limits_against(data: LandData, which: Mask, others: Array, noun: str) -> str:
    """As in "1 new limit: 'cap' in 'centre' (74 against 60)"."""
    limits, rows = data.regulations.limit, np.flatnonzero(which)
    each = [f"{data.describe_limit(k)} ({amount(others[k])} against {amount(limits[k])})" for k in rows]
    return f"{counted(len(rows), noun)}: {listing(each)}"
