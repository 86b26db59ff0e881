"""From elasticities to the mechanisms that give them, with the base year left as it is.

With a submarket's mean rent r, its units U, and each option's yearly building A:

    local_rent     the strength of attachment to zones is about -local_rent r
    regional_rent  migration sheds the part of -1 / regional_rent that vacancy and building do not take up
    supply         slope = rent sum A / (supply A sum U), so that all costs rise alike at their usual pace

The first two are then corrected by measuring them. Attachment is by zone, and migration is the same for all
of a submarket's clusters. Owners pull down an assumed share of the stock a year, wherever they may build.

Whatever a mechanism adds to a bid or a cost in the base year is taken off the constants, the stock is that
which leaves the observed units, and the outside levels are the base year's own.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import Field

from rbsm_opt.calibration.counts import any_of, mean_of, total_of
from rbsm_opt.calibration.dates import HORIZON
from rbsm_opt.calibration.model import cost_table
from rbsm_opt.calibration.persistence import remixed
from rbsm_opt.calibration.section import added_bids, adding_to_bids
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError
from rbsm_opt.land import City, LandMarket
from rbsm_opt.land.data import Array, LandData, Mask, by_agent
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.mechanisms.attachment import Attachment
from rbsm_opt.land.mechanisms.base import evaluate
from rbsm_opt.land.mechanisms.demolition import Demolition
from rbsm_opt.land.mechanisms.rising_costs import RisingCosts
from rbsm_opt.land.responses import RESPONSES
from rbsm_opt.land.result import responses_of
from rbsm_opt.land.submarkets import layout_of
from rbsm_opt.scenarios.common import ratio, with_computed
from rbsm_opt.scenarios.markets import finite_table, unused_column, with_columns, with_migration, with_options
from rbsm_opt.tables.sections import Section
from rbsm_opt.words import amount, names

Parts = dict[str, Any]  # tables and settings

# Assumed. Each is times the typical rent, so that 1% less rent leaves 4% more homes empty, and so on.
SCALES = {"mu": 4.0, "lambda": 10.0}
DEMOLITION_SCALE = 3.0
DEMOLISHED = 0.003  # of the stock in a year, at the base year's rents
FAR_APART = 20.0  # rents that differ by so much cannot be in money for which a scale of 1 was meant
ROUNDS, CLOSE = 6, 0.005


class Targets(Section):
    local_rent: float = Field(-0.15, lt=0)
    regional_rent: float = Field(-0.5, lt=0)
    supply: float = Field(2.0, gt=0)


def targets_of(asked: Mapping[str, float] | bool, data: LandData, constants: bool) -> dict[str, float]:
    """The elasticities to aim at, less those whose mechanism the model sets itself."""
    given, targets = Targets.checked({} if asked is True else asked, "responses"), {}
    if not (data.free_entry and constants):
        raise given.error(None, 'they need constants, and entry = "free" under [supply]. Add those.')
    for name, value in given:
        if not (mechanism := RESPONSES[name][1]).of(data):
            targets[name] = value
        elif name in given:
            raise given.error(name, f"the model has its own {mechanism.name()}. Remove one or the other.")
    return targets


def assumed_scales(data: LandData, rents: Array, as_is: bool) -> dict[str, float]:
    """A mu or lambda of 1 is in no particular money, so it takes its scale from the rents.

    A model that is to be taken `as_is` keeps its 1 unless the rents rule that out.
    """
    known, given = rents[~np.isnan(rents)], {"mu": data.mu, "lambda": data.lambda_}
    if not known.size or (typical := np.median(known)) <= 0 or (as_is and known.std() < FAR_APART):
        return {}
    return {name: float(f"{SCALES[name] / typical:.12g}") for name in SCALES if given[name] == 1}


@dataclass(frozen=True, eq=False)
class BaseYear:
    """A calibrated `model` and the `city` that it stands for. It is exact if the model has constants."""

    model: LandMarket
    city: City
    is_exact: bool
    warnings: list[str]  # which any miss joins

    def holding(self, migration: Any = None, **parts: Any) -> LandMarket:
        """The model with these tables and settings, and with the same base year."""
        model = with_computed(self.model, **parts) if parts else self.model
        data, inputs, changes = data_of(model), reader_of(model).inputs, dict[str, Any]()
        city, levels = replace(self.city, data=data), self.city.levels
        if self.is_exact and adding_to_bids(data):
            changes["bids"] = by_agent(data, inputs["bids"].values() - added_bids(city), "value")
            if "fading_bids" in inputs.tables and (attachment := Attachment.of(data)):
                changes["fading_bids"] = by_agent(data, self._fading(attachment, city), "value")
        if "cost_slopes" in parts and (rising := RisingCosts.of(data)):
            changes["costs"] = cost_table(data, data.costs - evaluate(rising, "cost", city))
        if Demolition.of(data):
            stock = data.stock * (1 + self._odds_of_demolition(data, data.years))
            changes["options"] = with_options(model, stock=stock)
        model = with_computed(model, **changes) if changes else model
        if migration is not None and not self.is_exact:
            with suppress(InfeasibleError, ConvergenceError):  # which the calibration's own solve reports
                levels = model.solve("newton").city.levels
        return model if migration is None else with_migration(model, levels, migration)

    def _odds_of_demolition(self, data: LandData, years: float) -> Array:
        demolition = Demolition.of(data)
        return np.where(self.city.has_rent, demolition.odds(self.net_rents, years) if demolition else 0, 0)

    @property
    def net_rents(self) -> Array:
        rules, prices = self.city.data.regulations, self.city.shadow_prices
        return self.city.rent - ((rules.sign * prices) @ rules.weights).reshape(self.city.rent.shape)

    @property
    def pace(self) -> Array:
        """Yearly building at the base year's rents, once its constants have faded for a while."""
        data, inputs = self.city.data, reader_of(self.model).inputs
        kept = inputs.settings.persistence.costs**HORIZON
        later = kept + (1 - kept) * np.exp(data.lambda_ * inputs["fading_costs"].values())
        return (self.city.new_units * later).sum(axis=2) / data.years

    def _fading(self, attachment: Attachment, city: City) -> Array:
        """The part of bids that fades, now that attachment resists any change.

        Each zone's mix must still fade as estimated. And zones grew while their rents kept pace, so they were
        gaining in appeal, which goes on: enough to let what they are expected to build.
        """
        inputs, lost = reader_of(self.model).inputs, self._odds_of_demolition(city.data, 1.0)
        fading, faded = inputs["fading_bids"].values(), 1 - inputs.settings.persistence.bids**HORIZON
        grown = city.located * (np.exp(-HORIZON * lost) + HORIZON * ratio(self.pace, city.units))[..., None]
        cities = city.located, remixed(city.located, city.data.mu * fading), grown
        now, by_mix, by_growth = (attachment.bid(replace(city, located=located)) for located in cities)
        return fading + (city.located > 0) * (by_mix - now + ((by_growth - now) / faded if faded else 0.0))

    def responding(self, own: Parts, targets: dict[str, float], priced: Mask, losses: Any) -> LandMarket:
        """The model with its `own` mechanisms and those that meet the targets.

        They act in the submarkets that have a `priced` option. `losses` are shares of the stock a year.
        """
        city, data, layout = self.city, self.city.data, layout_of(self.city.data)
        parts, let = layout.option_submarket, city.located.sum(axis=2)
        typical = mean_of(city.rent, let, parts)
        if not (acts := (parts >= 0) & (typical > 0) & any_of(priced, parts)).any():
            raise InputError("responses: an elasticity needs rents above 0. Give the observed ones.")
        builds, given = acts & layout.buildable.any(axis=2) & (city.new > 0), dict(own)
        if "supply" in targets:
            growth = ratio(total_of(self.pace, parts), total_of(city.units, parts))
            slopes = ratio(np.maximum(city.rent, typical / 10) * growth, targets["supply"] * self.pace)
            given["cost_slopes"] = finite_table(data, np.where(builds, slopes, np.nan))
        if "demolition" not in own:  # where nothing may be built, a unit that went could not be replaced
            scale = DEMOLITION_SCALE / float(np.average(city.rent[acts], weights=let[acts]))
            rents = np.where(builds, self.net_rents + np.log(DEMOLISHED + losses) / scale, np.nan)
            given |= {"demolition": {"scale": scale}, "demolition_rents": finite_table(data, rents)}
        submarkets, first = np.unique(parts[acts], return_index=True)
        has_zones = all((let * (parts == part)).any(axis=1).sum() > 1 for part in submarkets)
        tunable = ["local_rent", "regional_rent"] if has_zones else ["regional_rent"]
        tuned = {name: targets[name] for name in tunable if name in targets}
        return self._tuned(given, tuned, submarkets, typical[acts][first])

    def _tuned(self, given: Parts, targets: dict[str, float], submarkets: Array, rents: Array) -> LandMarket:
        """With the attachment and migration that are measured to give the targets, at these mean rents."""
        data, column = self.city.data, unused_column(self.model, "attachment")
        goals, members = np.c_[list(targets.values())], layout_of(data).submarket[:, None] == submarkets
        least = np.c_[[0.5 if name == "local_rent" else 0.0 for name in targets]]
        # The share of demand that 1% more rent sheds, in a zone by attachment and in the region by migration
        shed = np.tile(-1 / goals, len(rents))
        for _ in range(ROUNDS):
            for name, own in zip(targets, shed, strict=True):
                if name == "local_rent":
                    given["agents"] = with_columns(self.model, "agents", **{column: members @ (rents / own)})
                    given["attachment"] = [{"by": "zone", "strength": column}]
                else:
                    given["migration"] = {"rate": members @ (data.mu * own / (data.mu * rents + own))}
            market = self.holding(**given)
            if not targets:
                return market
            try:
                result = market.solve("newton")
                measures = [responses_of(result, part) for part in submarkets]
                found = np.array([[getattr(one, name)() for one in measures] for name in targets])
            except (InfeasibleError, ConvergenceError) as error:
                self.warnings.append(f"The responses could not be measured, and are first guesses. {error}")
                return market
            misses = np.abs(found / goals - 1)
            better = (shed + 1 / found.clip(max=-1e-3) - 1 / goals).clip(least)
            better = np.where(misses.max(axis=1, keepdims=True) > CLOSE, better, shed)
            if np.array_equal(better, shed):
                break
            shed = better
        remedy = "Vacancies, building or neighbours answer too strongly. Lower mu or lambda, or ask for less."
        for k, part in np.argwhere(misses > 10 * CLOSE):
            miss = f"{list(targets)[k]} is {amount(found[k, part])} and not {goals[k, 0]:g}"
            self.warnings.append(f"{miss} for {names(data.agents[members[:, part]])}. {remedy}")
        return market
