"""From elasticities to the mechanisms that give them, with the base year left as it is.

With a submarket's mean rent r, its units U, and each option's yearly building A:

    local_rent     the strength of attachment to zones is about -local_rent r
    regional_rent  migration sheds the part of -1 / regional_rent that vacancy and building do not take up
    supply         slope = rent sum A / (supply A sum U), so that all costs rise alike at their usual pace

The first two are then corrected by measuring them. Owners pull down an assumed share of the stock a year.

Whatever a mechanism adds to a bid or a cost in the base year is taken off the constants, the stock is that
which leaves the observed units, and the outside levels are the base year's own.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, Self

import numpy as np
from pydantic import Field

from rbsm_opt.calibration.counts import mean_of, total_of
from rbsm_opt.calibration.dates import HORIZON, remixed
from rbsm_opt.calibration.likelihood import FittedAuctions, added_bids, adding_to_bids
from rbsm_opt.calibration.model import Constants, cost_table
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
from rbsm_opt.words import amount, listing, names

# Assumed. Each is times the typical rent, so that 1% less rent leaves 4% more homes empty, and so on.
SCALES = {"mu": 4.0, "lambda": 10.0}
DEMOLITION_SCALE = 3.0
DEMOLISHED = 0.003  # of the stock in a year, at the base year's rents
FAR_APART = 20.0  # rents that differ by so much cannot be in money for which a scale of 1 was meant
ROUNDS, CLOSE = 6, 0.005

# While estimating:
SET_ASIDE = (
    "attachment",
    "migration",
    "demolition",
    "demolition_rents",
    "budget",
    "roads",
    "links",
    "road_nodes",
)


class Targets(Section):
    local_rent: float = Field(-0.15, lt=0)
    regional_rent: float = Field(-0.5, lt=0)
    supply: float = Field(2.0, gt=0)


def targets_of(
    asked: Mapping[str, float] | bool | None, data: LandData, constants: bool, rents: Array
) -> dict[str, float] | None:
    """The elasticities to aim at, less those whose mechanism the model sets itself. None for no responses."""
    if asked is False or (asked is None and not (data.free_entry and constants and np.nansum(rents) > 0)):
        return None
    given = Targets.checked({} if asked is None or asked is True else asked, "responses")
    if not (data.free_entry and constants):
        raise given.error(None, 'they need constants, and entry = "free" under [supply]. Add those.')
    governed = {name: RESPONSES[name][1] for name in Targets.model_fields}
    for name, mechanism in governed.items():
        if name in given and mechanism.of(data):
            raise given.error(name, f"the model has its own {mechanism.name()}. Remove one or the other.")
    return {name: getattr(given, name) for name, mechanism in governed.items() if not mechanism.of(data)}


def with_scales(
    market: LandMarket, rents: Array, estimated: tuple[str, ...], as_is: bool
) -> tuple[LandMarket, list[str]]:
    """A mu or lambda of 1 is in no particular money, so it takes its scale from the rents. And a note of it.

    A model that is to be taken `as_is` keeps its 1 unless the rents rule that out.
    """
    data, known = data_of(market), rents[~np.isnan(rents)]
    if not known.size or (typical := float(np.median(known))) <= 0 or (as_is and known.std() < FAR_APART):
        return market, []
    given = {"mu": data.mu, "lambda": data.lambda_}
    scales = {name: float(f"{SCALES[name] / typical:.12g}") for name in SCALES if given[name] == 1}
    notes = [
        f"{name} is assumed to be {value:.4g}: {SCALES[name]:g} over the median rent."
        for name, value in scales.items()
        if name not in estimated
    ]
    return market.replace(**scales) if scales else market, notes


def set_aside(market: LandMarket) -> tuple[LandMarket, dict[str, Any]]:
    """The model without the mechanisms that the likelihood lacks, and what it takes to put them back."""
    given = {**market.settings, **reader_of(market).inputs.tables}
    own = {name: given[name] for name in SET_ASIDE if name in given}
    return market.replace(**dict.fromkeys(own)) if own else market, own


@dataclass(frozen=True, eq=False)
class BaseCity:
    """A calibrated `model` and the `city` that it stands for. It is exact if the model has constants."""

    model: LandMarket
    city: City
    is_exact: bool

    @classmethod
    def of(
        cls, model: LandMarket, auctions: FittedAuctions, prices: Array, constants: Constants | None
    ) -> Self:
        data, nothing = data_of(model), np.zeros(0)
        if constants is None:
            located, new, units, rents = (
                auctions.expected,
                0 * data.costs,
                auctions.section.units,
                auctions.rents,
            )
            levels = 0 * data.counts
        else:
            located, new, units, rents = attrgetter("located", "new_units", "units", "rents")(constants.base)
            levels, prices = constants.start.levels.to_numpy(), constants.start.shadow_prices.to_numpy()
        rents = np.where(layout_of(data).active, rents, np.nan)
        city = City(data, located, new, units - located.sum(axis=2), rents, levels, nothing, prices)
        return cls(model, city, constants is not None)

    def holding(self, **parts: Any) -> LandMarket:
        """The model with these tables and settings, and with the same base year."""
        migration = parts.pop("migration", None)
        model = with_computed(self.model, **parts) if parts else self.model
        data, inputs, changes = data_of(model), reader_of(model).inputs, dict[str, Any]()
        city = replace(self.city, data=data)
        if self.is_exact and adding_to_bids(data):
            changes["bids"] = by_agent(data, inputs["bids"].values() - added_bids(city), "value")
            if "fading_bids" in inputs.tables and (attachment := Attachment.of(data)):
                changes["fading_bids"] = by_agent(data, self._fading(attachment, city), "value")
        if "cost_slopes" in parts and (rising := RisingCosts.of(data)):
            changes["costs"] = cost_table(data, data.costs - evaluate(rising, "cost", city))
        if demolition := Demolition.of(data):
            odds = np.where(city.has_rent, demolition.odds(self.net_rents, data.years), 0.0)
            changes["options"] = with_options(model, stock=data.stock * (1 + odds))
        model = with_computed(model, **changes) if changes else model
        if migration is None:
            return model
        levels = self.city.levels
        if not self.is_exact:
            with suppress(InfeasibleError, ConvergenceError):  # which the calibration's own solve reports
                levels = model.solve("newton").city.levels
        return with_migration(model, levels, migration)

    @property
    def net_rents(self) -> Array:
        rules, prices = self.city.data.regulations, np.nan_to_num(self.city.shadow_prices, posinf=0.0)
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
        inputs, data = reader_of(self.model).inputs, city.data
        fading, faded = inputs["fading_bids"].values(), 1 - inputs.settings.persistence.bids**HORIZON
        mixed = remixed(city.located, data.mu * fading)
        demolition = Demolition.of(data)
        lost = np.where(city.has_rent, demolition.odds(self.net_rents, 1.0), 0.0) if demolition else 0.0
        grown = city.located * (np.exp(-HORIZON * lost) + HORIZON * ratio(self.pace, city.units))[..., None]
        now, by_mix, by_growth = (
            attachment.bid(replace(city, located=n)) for n in (city.located, mixed, grown)
        )
        return fading + (city.located > 0) * (by_mix - now + ((by_growth - now) / faded if faded else 0.0))


@dataclass(frozen=True)
class Mechanisms:
    """What a calibrated model is to get: its `own` mechanisms back, and others that meet any `targets`."""

    own: dict[str, Any]
    targets: dict[str, float] | None
    by_default: bool  # if so, only submarkets with observed rents get the others
    notes: list[str]

    @property
    def assumptions(self) -> list[str]:
        if self.targets is None:
            return []
        assumed = [f"{name} = {value:g}" for name, value in self.targets.items()]
        assumed += [f"demolition of {DEMOLISHED:.1%} a year"] * ("demolition" not in self.own)
        return [f"Assumed, and not estimated: {listing(assumed)}."] * bool(assumed)

    def added_to(self, base: BaseCity, has_rent: Mask, losses: Array | float) -> tuple[LandMarket, list[str]]:
        if self.targets is None:
            return base.holding(**self.own), []
        return _responding(base, self.own, self.targets, has_rent | (not self.by_default), losses)


def _responding(
    base: BaseCity, own: dict[str, Any], targets: Mapping[str, float], priced: Mask, losses: Array | float
) -> tuple[LandMarket, list[str]]:
    """The model with its `own` mechanisms and those that meet the targets, and warnings of any miss.

    They act in the submarkets that have a `priced` option. `losses` are shares of the stock a year.
    """
    city, data, model = base.city, base.city.data, base.model
    layout = layout_of(data)
    parts, let = layout.option_submarket, city.located.sum(axis=2)
    typical = mean_of(city.rent, let, parts)
    acts = (parts >= 0) & (typical > 0) & (total_of(1.0 * priced, parts) > 0)
    if not acts.any():
        raise InputError("responses: an elasticity needs rents above 0. Give the observed ones.")
    builds, given = acts & layout.buildable.any(axis=2) & (city.new > 0), dict(own)
    if "supply" in targets:
        growth = ratio(total_of(base.pace, parts), total_of(city.units, parts))
        slopes = ratio(np.maximum(city.rent, typical / 10) * growth, targets["supply"] * base.pace)
        given["cost_slopes"] = finite_table(data, np.where(builds, slopes, np.nan))
    if "demolition" not in own:  # where nothing may be built, a unit that went could not be replaced
        scale = DEMOLITION_SCALE / float(np.average(city.rent[acts], weights=let[acts]))
        rents = base.net_rents + np.log(DEMOLISHED + losses) / scale
        given |= {
            "demolition": {"scale": scale},
            "demolition_rents": finite_table(data, np.where(builds, rents, np.nan)),
        }

    submarkets = np.unique(parts[acts])
    members = layout.submarket[:, None] == submarkets
    rents = np.array([typical[parts == part][0] for part in submarkets])
    tuned = [name for name in ("local_rent", "regional_rent") if name in targets]
    if any(np.count_nonzero((let * (parts == part)).any(axis=1)) < 2 for part in submarkets):
        tuned = [name for name in tuned if name != "local_rent"]
    # The share of demand that 1% more rent sheds, in a zone by attachment and in the region by migration
    shed = {name: np.full(len(rents), -1 / targets[name]) for name in tuned}
    column, misses = unused_column(model, "attachment"), dict[str, Array]()
    for _ in range(ROUNDS):
        if "local_rent" in shed:
            given["agents"] = with_columns(
                model, "agents", **{column: members @ (rents / shed["local_rent"])}
            )
            given["attachment"] = [{"by": "zone", "strength": column}]
        if "regional_rent" in shed:
            slopes = members @ (shed["regional_rent"] / rents)
            given["migration"] = {"rate": data.mu * slopes / (data.mu + slopes)}
        market = base.holding(**given)
        try:
            measures = [
                responses_of(result, part)
                for result in [market.solve("newton")] * bool(shed)
                for part in submarkets
            ]
            found = {name: np.array([getattr(one, name)() for one in measures]) for name in shed}
        except (InfeasibleError, ConvergenceError) as error:
            return market, [f"The responses are only first guesses, as they could not be measured. {error}"]
        misses = {
            name: values for name, values in found.items() if np.abs(values / targets[name] - 1).max() > CLOSE
        }
        better = {
            name: shed[name] + 1 / values.clip(max=-1e-3) - 1 / targets[name]
            for name, values in misses.items()
        }
        better = {name: values.clip(0.5 * (name == "local_rent")) for name, values in better.items()}
        if all(np.array_equal(values, shed[name]) for name, values in better.items()):
            break
        shed |= better
    return market, [
        f"{name} is {amount(value)} and not {targets[name]:g} for {names(data.agents[who])}. Vacancies, "
        "building or neighbours answer too strongly. Lower mu, lambda or the years, or ask for less."
        for name, values in misses.items()
        for value, who in zip(values, members.T, strict=True)
        if abs(value / targets[name] - 1) > 10 * CLOSE
    ]
