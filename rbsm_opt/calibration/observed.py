"""One observed city, and the model whose stock and reserve rents agree with it.

`location` is a random sample if it has a row for each household, or whole counts whose total is not the
model's. Survey weights leave Kish's effective size, which ignores any clustering. Other counts are the whole
city. Whatever has to be filled in here shapes the base year, and enters no likelihood or regression.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from rbsm_opt.calibration import tables as read
from rbsm_opt.calibration.counts import (
    THIN,
    any_of,
    crossed,
    in_zone,
    open_to_building,
    submarkets_of,
    total_of,
)
from rbsm_opt.calibration.specification import Specification
from rbsm_opt.calibration.tables import Tables
from rbsm_opt.errors import InputError
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array, LandData, Mask
from rbsm_opt.land.market import data_of
from rbsm_opt.land.submarkets import Layout, layout_of
from rbsm_opt.scenarios.common import ratio
from rbsm_opt.scenarios.markets import finite_table, with_options
from rbsm_opt.words import amount, counted, names

SAME_TOTAL = 1e-3  # totals that agree this well count the same population
SURE = 20  # households expected in a zone, of which chance would not leave none


class Observed:
    """`past` is the building [zone, type] that an earlier date tells of."""

    def __init__(self, tables: Tables, market: LandMarket, asked: Specification, past: Any = None) -> None:
        self.market, self.warnings = market, list[str]()
        self.data = data = data_of(market)
        self._inputs = inputs = read.declared(tables, data.agents, data.zones, data.types, data.suppliers)
        supply = read.supply_in(inputs["supply"], data) if "supply" in tables and past is None else None
        units = self._read_units(supply)
        self._read_households(asked.sample_size, units)
        self.rents, self.rent_rows, self.rent_codes = read.rents_in(inputs["rents"], data, self.warnings)
        if "rents" in tables and not self.rent_rows.any():
            self.warnings.append(f"{inputs['rents'].name} holds no rents.")
        self.cluster_rents = read.cluster_rents_in(inputs["cluster_rents"], data)
        if "cluster_rents" in tables and not (asked.constants and self.is_margins and self.rent_rows.any()):
            needs = "constants, the table rents, and several types of which location has no column"
            raise inputs["cluster_rents"].error(None, f"it needs {needs}. Give those, or remove it.")
        self.attributes = read.attributes_in(inputs["attributes"], data)

        self.has_reserve = data.reserves > -np.inf  # in the model as it came
        self.made_up = np.zeros(data.exists.shape, bool)  # its vacant units were assumed, and not counted
        self.shows_building = True  # unless new units are assumed, or estimated elsewhere
        self.samples_units = self.is_sample and units is None  # they are known only from its households
        if data.free_entry or "units" in tables or asked.vacancy:
            known = units if units is not None else self._implied_units() if past is None else self.let
            units = self._house(known, supply, asked.vacancy, past)
        self.layout = layout = _unregulated(self.data)
        self._require_room()
        self.rents[~layout.active], self.rent_rows[~layout.active] = np.nan, 0.0
        self._read_building(supply, self.let if units is None and not self.is_sample else units)
        inputs.review()

    def _read_units(self, supply: Array | None) -> Array | None:
        """All dwellings: from their own table, that of rents if the model builds, or what was built."""
        data, rents = self.data, self._inputs["rents"]
        if "units" in self._inputs.tables:
            return read.units_in(self._inputs["units"], data)
        if len(rents) and "units" in rents and (data.free_entry or layout_of(data).shortage.max() > 0):
            rents.unique("zone", "type")
            return read.units_in(rents, data)
        return None if supply is None else data.stock + supply.sum(axis=2)

    def _read_households(self, sample_size: float | None, units: Array | None) -> None:
        data, table = self.data, self._inputs["location"]
        households, counts = read.households_in(table, data), read.row_counts(table)
        if "weight" in table and sample_size is None:
            sample_size = counts.sum() ** 2 / (counts @ counts)
        is_part = (counts % 1 == 0).all() and abs(counts.sum() / data.counts.sum() - 1) > SAME_TOTAL
        self.is_sample = bool(sample_size or "count" not in table or is_part)
        households = self._in_proportion(households * (sample_size / counts.sum() if sample_size else 1.0))
        self.is_whole = self.is_sample or bool((households % 1 == 0).all())  # a small count is thin evidence
        self.fraction = float(households.sum() / data.counts.sum())  # observations for each agent
        self.is_margins = bool(households.shape != data.bids.shape and data.allowed.sum(axis=1).max() > 1)
        if self.is_margins and units is None and data.stock.sum() < (1 - SAME_TOTAL) * data.counts.sum():
            remedy = "Add it, or give the dwellings of each zone and type in the table 'units'."
            raise table.error(None, f"there is no column 'type'. {remedy}")
        units = data.stock if units is None else units
        if self.is_margins:
            households = _spread_over_types(data, households[:, 0], units)
        self.households = households * data.allowed  # they add up to the independent observations
        self.located = self.households / self.fraction  # and these to the whole city
        self.let, parts = self.located.sum(axis=2), submarkets_of(data)
        homes = (units * (total_of(self.let, parts) > 0)).sum(axis=1)
        read.require_rows(table, "zone", data.zones, homes * self.fraction > SURE)
        if "units" in self._inputs.tables:
            lived_in = (self.let * total_of(units, parts)).any(axis=1)
            read.require_rows(self._inputs["units"], "zone", data.zones, lived_in)

    def _in_proportion(self, households: Array) -> Array:
        """A sample whose clusters are further from the model's shares than chance explains is weighted."""
        data, seen = self.data, households.sum(axis=(0, 1))
        expected = data.counts * seen.sum() / data.counts[seen > 0].sum() * (seen > 0)
        misfit, weights = ratio((seen - expected) ** 2, expected), ratio(expected, seen)
        by_chance = self.is_sample and chdtrc(max((seen > 0).sum() - 1, 1), misfit.sum()) > 1e-4
        if by_chance or np.allclose(seen, expected, rtol=0.01, atol=0):
            return households
        h, remedy = int(misfit.argmax()), " They are weighted to match." if self.is_sample else ""
        example = f"'{data.agents[h]}' has {amount(seen[h])} where {amount(expected[h])} are expected"
        self.warnings.append(f"The observed clusters are not in the model's proportions: {example}.{remedy}")
        return households * weights * seen.sum() / (seen @ weights**2) if self.is_sample else households

    def _implied_units(self) -> Array:
        """Where no dwellings were counted: the stock if it has room for all, and else the occupied ones.

        The noise of a sample must not pass for vacancies beside building, so only what is lacking is added.
        """
        stock, parts = self.data.stock, submarkets_of(self.data)
        beyond, lacking = (self.let - stock).clip(0), total_of(self.let - stock, parts)
        grown = stock + beyond * ratio(lacking, total_of(beyond, parts)) if self.is_sample else self.let
        return np.where(lacking < 0, stock, grown)

    def _house(self, known: Array, supply: Array | None, vacancy: float | None, past: Array | None) -> Array:
        """All units. The model gets the stock that leaves them, and a reserve rent of 0 if it lacks one."""
        data, changes = self.data, {}
        units, empties = self._with_vacancies(known, vacancy)
        new = self._new_dwellings(known, empties, supply) if past is None else past
        if past is not None or not self.shows_building:  # an empty option may be built on, but hardly is
            new = np.minimum(new, np.maximum(units / 2, 0.5)) * open_to_building(data, units)
        self.shows_building &= past is None and not (self.samples_units and empties.any() and data.free_entry)
        if not np.allclose(stock := (units - new).clip(0), data.stock, rtol=1e-7, atol=0):
            changes["options"] = with_options(self.market, stock=stock)
        if (lacking := empties & ~self.has_reserve).any():
            changes["reserve_rents"] = finite_table(data, np.where(lacking, 0.0, data.reserves))
        self.market = self.market.replace(**changes) if changes else self.market
        self.data = data_of(self.market)
        return np.maximum(units, new)

    def _with_vacancies(self, units: Array, vacancy: float | None) -> tuple[Array, Mask]:
        """Units that hold their households, and the options that may be vacant.

        A submarket without a vacant unit has had its occupied dwellings counted. It gets the rate `vacancy`.
        """
        data, let, parts, warn = self.data, self.let, submarkets_of(self.data), self.warnings.append
        surplus = total_of(units, parts) > (1 + SAME_TOTAL) * total_of(let, parts)
        may_empty = self.has_reserve | ~any_of(self.has_reserve, parts)
        empties = (parts >= 0) & np.where(surplus, may_empty, bool(vacancy))
        usual = ratio(total_of((units - let).clip(0), parts), total_of(units, parts))
        usual = np.where(surplus, usual, vacancy or 0)
        if (assumed := empties & ~surplus).any():
            warn(f"No vacant dwellings are observed, so {vacancy:.1%} are assumed, beside the occupied ones.")
        elif data.free_entry and not (empties | self.has_reserve).any():
            warn("No vacant dwellings are observed, so the region cannot shrink. Give a vacancy rate.")
        # A count that leaves no vacancy among many units is taken for an error, and not for a tight market.
        doubted = (let > units * (1 + SAME_TOTAL)) | (empties & (let >= units) & (usual * units > THIN))
        if (doubted := doubted & ~assumed & (not self.is_sample)).any():
            places, excess = names(data.zones[doubted.any(axis=1)]), (let - units)[doubted].sum()
            verb = f"exceed by {amount(excess)}" if excess > 1e-6 else "fill or exceed"
            flaw = f"Households {verb} the dwellings of {counted(doubted.sum(), 'option')}, in {places}"
            warn(f"{flaw}. Dwellings are added there, up to the submarket's vacancy rate.")
        self.made_up = assumed | doubted
        units = np.where(self.made_up, (units if self.is_sample else let) / (1 - usual * empties), units)
        return np.where(empties | (parts < 0) | self.is_sample, units, let), empties

    def _new_dwellings(self, units: Array, empties: Mask, supply: Array | None) -> Array:
        """The units that are new. Free entry always builds something."""
        data, parts = self.data, submarkets_of(self.data)
        new = (units - data.stock).clip(0) if supply is None else np.minimum(supply.sum(axis=2), units)
        new, remedy = new * (data.sizes > 0) * (parts >= 0), "Give an earlier date, or last year's stock."
        if not data.free_entry:
            grown = total_of(data.stock, parts) < (1 - SAME_TOTAL) * total_of(units, parts)
            if (empties & grown & (new > 0)).any():
                cause = "Vacant dwellings stand beside new ones, and this model builds only what is lacking"
                raise InputError(f'{cause}. Set entry = "free" under [supply], or count occupied ones only.')
            return new * ~empties
        if (share := new.sum() / units.sum()) > 0.5:
            flaw = f"{share:.0%} of the units are beyond the model's stock, and are built in the base year"
            self.warnings.append(f"{flaw}, which is no start for a forecast. {remedy}")
        if (idle := (total_of(new, parts) <= 1e-9 * total_of(units, parts)) & (data.sizes > 0)).any():
            flaw = "Nothing is observed beyond the model's stock, so the base year says nothing of costs"
            self.warnings.append(f"{flaw}. They are set so that it builds the model's size. {remedy}")
            self.shows_building = False
        return np.where(idle, data.sizes, new)

    def _require_room(self) -> None:
        location, rents, active = self._inputs["location"], self._inputs["rents"], self.layout.active
        homeless = ~active & (self.let > 0)
        cells = read.options(location) if "type" in location else location["zone"]
        wrong = homeless[cells].reshape(len(location), -1).any(axis=1)
        read.refuse(location, wrong, "OPTION has no stock, and none is built as other stock is enough.")
        given = ~np.isnan(rents.numbers("rent", default=np.nan, top_codes=True))
        unlet = submarkets_of(self.data) < 0 if "units" in self._inputs.tables else ~active
        read.refuse(rents, given & unlet[read.options(rents)], "nobody in the model can rent OPTION.")

    def _read_building(self, supply: Array | None, units: Array | None) -> None:
        """`units`, and the `new` ones by supplier. Where those were not counted, each household has one."""
        data, building = self.data, self.layout.buildable.any(axis=2)
        new = (((self.let if units is None else units) - data.stock) * building)[..., None]
        self.counts_new = bool(self.layout.builds.any()) and units is not None
        if self.counts_new:
            self._require_what_is_lacking(new, supply)
            new = supply if supply is not None and supply.any() else new
            if (short := -new.clip(max=0).sum()) > 1e-6 * data.counts.sum():
                flaw = f"Some options hold less than their stock, by {counted(short, 'unit')} in all"
                self.warnings.append(f"{flaw}. They count as having no new units.")
        self.units = data.stock + (new.clip(0) if self.counts_new else new).sum(axis=2)
        self.knows_builders = self.counts_new and new.shape == data.costs.shape
        split = np.ones(len(data.suppliers)) if data.shares is None else data.shares
        self.new = new.clip(0) * (1.0 if self.knows_builders else split / split.sum())

    def _require_what_is_lacking(self, new: Array, supply: Array | None) -> None:
        """Counted building must be possible. Unless entry is free, it must also be what the agents lack."""
        data, layout, tables = self.data, self.layout, self._inputs.tables
        counted_in = [tables[name] for name in ("units", "rents") if "units" in tables.get(name, ())]
        building: Any = layout.buildable.any(axis=2)
        standing = data.stock[building].sum()
        what, total, needed = "the units", standing + new.sum(), standing + layout.new_total
        if supply is not None:
            possible = layout.buildable if supply.shape == data.costs.shape else building[..., None]
            wrong = ((supply > 0) & ~possible)[read.options(tables["supply"])].sum(axis=1) > 0
            read.refuse(tables["supply"], wrong, "the model cannot build OPTION.")
            counted_in, what, total, needed = [tables["supply"]], "new_units", supply.sum(), layout.new_total
        if counted_in and not data.free_entry and abs(total / needed - 1) > 10 * SAME_TOTAL:
            cause = f"{what} add up to {amount(total)} where the model has {amount(needed)}"
            raise counted_in[0].error(None, f"{cause}. Correct one or the other, or leave them out.")


def _unregulated(data: LandData) -> Layout:
    """The observed city may have built what the regulations rule out."""
    layout = layout_without(data, np.ones(len(data.regulations.limit), bool))
    if (layout.shortage < 0).any() and not layout.has_vacancies.any():
        remedy = "Set reserve_rent, the rent at which a unit stays empty, or correct the counts or the stock."
        raise InputError(f"The model's stock exceeds its agents. {remedy}")
    return layout


def layout_without(data: LandData, lifted: Mask) -> Layout:
    """What may be built if these limits are lifted."""
    rules = data.regulations
    limits = np.where(lifted, 1e300 * rules.sign, rules.limit)
    return layout_of(replace(data, regulations=replace(rules, limit=limits)))


def _spread_over_types(data: LandData, households: Array, units: Array) -> Array:
    """From [zone, agent] to [zone, type, agent], as if a zone's types were equally full and alike in mix.

    A zone that has households and no dwellings for them gets the region's types.
    """
    zones = in_zone(parts := submarkets_of(data))
    units = np.where(total_of(units, zones) > 0, units, units.sum(axis=0) + 1e-9) * (parts >= 0)
    odds = units[..., None] * data.allowed
    first = odds * ratio(households, odds.sum(axis=1))[:, None]
    return crossed(first, households, units * ratio(total_of(first.sum(2), zones), total_of(units, zones)))
