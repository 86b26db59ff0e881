"""A forecast's periods, their tables, and what a planner should question in them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Overview, Result
from rbsm_opt.core.units import Units
from rbsm_opt.forecasting.level import Level
from rbsm_opt.forecasting.markets import FULL, Turnover
from rbsm_opt.land import City, LandMarket, LandResult
from rbsm_opt.land.data import Array, LandData, option_table
from rbsm_opt.land.limits import Compliance
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.measures import Submarkets, mean_rent, submarkets_of, surplus
from rbsm_opt.land.mechanisms.migration import Migration
from rbsm_opt.land.mechanisms.neighbours import attributes_of
from rbsm_opt.land.mechanisms.roads import Roads
from rbsm_opt.land.naming import of_households, told_apart
from rbsm_opt.land.result import FREE_ENTRY, CityTables, building
from rbsm_opt.scenarios.common import ratio, total_run
from rbsm_opt.words import amount, counted, listing, names, sentence

BY_PERIOD = "solved_by_period"  # in a folder of results: a model folder for each year
BASES = {"market": "set by the market", "held": "held by rent_level", "relative": "relative, with mean 0"}
ONE_BASIS = {
    "market": "",
    "held": f"The level of rents is held by rent_level, and is no forecast. {FREE_ENTRY}",
    "relative": f"Rents are relative: their mean is set to 0 in each period. {FREE_ENTRY}",
}
GLUT = 0.05  # of a submarket's units: the rise in vacant ones, and the building that nobody needs
RUNAWAY_GROWTH, RUNAWAY_SHARE = 3, 20  # times a zone's own units, and times the average zone's building


def whole_city(data: LandData, located: Array, new: Array, vacant: Array, rents: Array, worth: Array) -> City:
    """Movers and stayers together, at the bid levels at which one agent has the surplus `worth`.

    Attributes are as others learn of them: a zone with nothing to average is like the whole city.
    """
    rules, values = data.attributes, attributes_of(data, located, located.sum(axis=2) + vacant)
    typical = np.log(rules.typical, out=rules.typical.copy(), where=rules.is_log & (rules.typical > 0))
    attributes = np.where(np.isnan(values), typical, values)
    at_level_zero = City(data, located, new, vacant, rents, 0 * data.counts, attributes, np.zeros(0))
    return replace(at_level_zero, levels=surplus(at_level_zero) - worth)


@dataclass(frozen=True, eq=False, repr=False)
class Period(CityTables):
    """One period of a `Forecast`. Its tables cover movers and stayers together.

    Rents are those of units let in this period, and new units those that open in it. Under a building delay
    the shadow prices are those of the plan.

    Attributes
    ----------
    year : int
        The year that it stands for.
    model : LandMarket
        This year's counts, attributes and limits, with the stock and the costs that the year began with.
    equilibrium : LandResult
        The market of this period, which covers only those who bid.
    plan : LandResult or None
        Under a building delay, the market that builders expected.
    """

    year: int
    model: LandMarket
    equilibrium: LandResult
    plan: LandResult | None
    _faded: LandData  # the model's, after its constants have faded
    _flows: Turnover
    _level: Level

    @property
    def market(self) -> LandMarket:
        """The same as `model`."""
        return self.model

    @property
    def _solved(self) -> list[LandResult]:
        return [self.equilibrium] if self.plan is None else [self.plan, self.equilibrium]

    @property
    def _demolished(self) -> Array:
        """By the scenario's redevelopment, and by owners."""
        return sum((one.city.data.stock - one.city.kept for one in self._solved), self._flows.demolished)

    @cached_property
    def city(self) -> City:  # type: ignore[override]
        """The whole city as arrays: movers and stayers together, and all that opens in this period.

        Its `levels` are those at which a resident has the surplus of a mover. Where nothing is let in this
        period, its `rents` are the latest that are known.
        """
        data, flows, market = self._faded, self._flows, self.equilibrium.city
        # Each cluster's total is made exact, so that no error of the solver is handed on.
        settled = market.located * ratio(flows.bidders, market.located.sum(axis=(0, 1)))
        worth = surplus(market) - np.log(flows.crowding) / data.mu
        rents = np.where(self.rents.isna(), flows.last.rents, self.rents)
        new = np.sum([result.city.new_units for result in self._solved], axis=0)
        city = whole_city(data, flows.staying + settled, new, market.vacant, rents, worth)
        return replace(city, shadow_prices=self._solved[0].city.shadow_prices, cap_gaps=market.cap_gaps)

    @property
    def rents(self) -> pd.DataFrame:
        """The rent of one unit, in money: a row for each zone and a column for each type.

        It is NaN where nothing is let in the period. `rent_basis` says what its level rests on.
        """
        return self.equilibrium.rents

    @property
    def rent_basis(self) -> str:
        """What the level of rents rests on: the 'market', a rent that is 'held', or nothing ('relative')."""
        return next((basis for basis in ("relative", "held") if basis in self._level.bases), "market")

    @property
    def households(self) -> pd.DataFrame:
        """The flows of agents, with a row for each cluster.

        `count` is `stayers` + `movers` + `arrivals`. It also has `departures`, the movers' bid `level` in
        money, and the `surplus` of one agent, whose rise from one forecast to another is its benefit.
        Under migration it has the `outside` level at which the cluster meets its control total.
        """
        columns = {
            "count": self._flows.counts,
            "stayers": self._flows.staying.sum(axis=(0, 1)),
            "movers": self._flows.moving,
            "arrivals": self._flows.arriving.clip(min=0),
            "departures": (-self._flows.arriving).clip(min=0) + 0.0,  # never -0.0
            "level": self.equilibrium.city.levels,
            "surplus": surplus(self.city),
        }
        if migration := Migration.of(self._faded):
            columns["outside"] = migration.outside
        return pd.DataFrame(columns, self.city.data.agents)

    @property
    def stock(self) -> pd.DataFrame:
        """The flows of units, by zone and type.

        `units` is the last period's, less `demolished`, plus `added` and `built`. It also has the `rent`, the
        `vacant` units, and the part of `built` that was `planned` under a building delay. Under rent caps it
        has their `gap`.
        """
        city, planned = self.city, 0 * self.city.new if self.plan is None else self.plan.city.new
        state = {"units": city.units, "rent": self.rents.to_numpy(), "vacant": city.vacant}
        flows = {"demolished": self._demolished, "added": self._flows.added, "built": city.new}
        gap = {"gap": city.cap_gaps} if np.ndim(city.cap_gaps) else {}
        return option_table(city.data, **state, **flows, planned=planned, **gap)

    @cached_property
    def residuals(self) -> dict[str, float]:
        """The errors of the equilibrium, and of the accounts that tie this period to the last."""
        city, flows = self.city, self._flows
        expected = flows.last.units - self._demolished + flows.added + city.new
        housed = (flows.staying + self.equilibrium.city.located).sum(axis=(0, 1))
        errors = pd.DataFrame([result.residuals for result in self._solved]).max()
        return errors.to_dict() | {  # type: ignore[return-value]
            "household balance": _largest(housed - flows.counts, flows.counts),
            "unit balance": _largest(city.units - expected, np.maximum(expected, flows.last.units)),
        }

    @property
    def _search(self) -> dict[str, float]:
        binding, steps = int((self.city.shadow_prices > 0).sum()), sum(r.run.iterations for r in self._solved)
        return {"binding": binding, "iterations": steps, "residual": max(self.residuals.values())}

    def __repr__(self) -> str:
        return f"<Period {self.year}>"


def _largest(errors: Array, sizes: Array) -> float:
    return float(np.abs(errors / np.maximum(sizes, 1e-12 * sizes.sum())).max())


def _by_period(table: Any) -> Any:
    """A property of `Period` as one of `Forecast`."""
    explained = f"By period: {table.__doc__[0].lower()}{table.__doc__[1:]}"
    return property(lambda self: self._stacked(table.fget), doc=explained)


class Forecast(Result):
    """A city's path over time, with an equilibrium for each period. Made by `forecast`.

    Its tables are those of each `Period`, with `period` as the first level.

    Parameters
    ----------
    periods
        Those that were solved, in order.
    seconds
        The time taken.
    failure
        The year in which the forecast stopped, and why. None if it ran to the end.

    Attributes
    ----------
    periods : dict
        The `Period` of each year.
    market : LandMarket
        The model of the base year.
    failure : tuple or None
        The year in which the forecast stopped, and why.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    """

    location: pd.Series = _by_period(Period.location)
    households: pd.DataFrame = _by_period(Period.households)
    stock: pd.DataFrame = _by_period(Period.stock)
    rents: pd.DataFrame = _by_period(Period.rents)
    units: pd.DataFrame = _by_period(Period.units)
    new_units: pd.Series = _by_period(Period.new_units)
    attributes: pd.DataFrame = _by_period(Period.attributes)
    regulations: pd.DataFrame = _by_period(Period.regulations)

    def __init__(self, periods: list[Period], seconds: float, failure: tuple[int, str] | None = None) -> None:
        self.periods, self.failure = {period.year: period for period in periods}, failure
        self.market = periods[0].model
        runs = [result.run for period in periods for result in period._solved]
        self.run = total_run(runs[0].formulation, runs[0].solver, runs, seconds)
        self.residual = max(max(period.residuals.values()) for period in periods)

    def _stacked(self, part: Callable[[Period], Any]) -> Any:
        return pd.concat({year: part(period) for year, period in self.periods.items()}, names=["period"])

    @cached_property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        """Each warning once, with its years. A setting has no effect only if it has none in any period."""
        years: dict[str, list[str]] = {}
        for year, period in self.periods.items():
            for warning in _doubts_of_period(period):
                years.setdefault(warning, []).append(str(year))
        path = list(self.periods.values())
        words = told_apart(self.market.units, self._submarkets)
        doubts = [
            doubt
            for name, (types, _) in self._submarkets.items()
            for doubt in _doubts_of_path(path, types, words.noun(name, "units"))
        ]
        for warning, found in years.items():
            if len(found) == len(self.periods):
                doubts.append(warning)
            elif "has no effect" not in warning:
                doubts.append(f"In {listing(found)}: {warning}")
        return tuple(doubts)

    @property
    def rent_basis(self) -> pd.Series:
        """By period, what the level of rents rests on: 'market', 'held' or 'relative'."""
        bases = {year: period.rent_basis for year, period in self.periods.items()}
        return pd.Series(bases, name="rent_basis").rename_axis("period")

    @property
    def rent_note(self) -> str:
        """A caution about the level of rents. It is empty where the market sets them in every period."""
        if (bases := self.rent_basis).nunique() == 1:
            return ONE_BASIS[bases.iloc[0]]
        years = {basis: listing(list(bases.index[bases == basis].astype(str))) for basis in bases.unique()}
        return f"Rents are {'; and '.join(f'{BASES[b]} in {years[b]}' for b in years)}. {FREE_ENTRY}"

    def totals_by(self, *by: str) -> pd.DataFrame:
        """Agents, units and rents by period and group.

        Parameters
        ----------
        *by
            Keys, or columns of labels such as `county`, as for `LandResult.totals`.

        Returns
        -------
        DataFrame
            `agents`, `units`, `new_units`, `vacant` and the mean `rent`, for movers and stayers together.
            A row that mixes submarkets has no mean rent.
        """
        return self._stacked(lambda period: period.totals(*by))

    @property
    def groups(self) -> dict[str, list[str]]:
        """The tables of totals that `tables` has, each with the columns that it goes by."""
        reader = reader_of(self.market)
        split = "submarket" in reader.tables["types"]
        return reader.zone_groups() | ({"totals_by_submarket": ["submarket"]} if split else {})

    @cached_property
    def _submarkets(self) -> Submarkets:
        return submarkets_of(list(self.periods.values()))

    def _sums(self, *submarkets: str) -> pd.DataFrame:
        """By period, of these submarkets together."""
        parts = [self._submarkets[name] for name in submarkets]
        types, clusters = (np.concatenate(labels) for labels in zip(*parts, strict=True))
        rows = [_sums(period, types, clusters) for period in self.periods.values()]
        return pd.DataFrame(rows, pd.Index(self.periods, name="period"))

    @property
    def by_submarket(self) -> pd.DataFrame:
        """The flows of `totals` by submarket and period. A lone submarket has the name "".

        `agents`, `stayers`, `movers`, `arrivals` and `departures` count agents. `units`, `vacant`,
        `demolished`, `added`, `built` and `planned` count units. The agents pay the `mean_rent`.
        """
        return pd.concat({name: self._sums(name) for name in self._submarkets}, names=["submarket"])

    @property
    def totals(self) -> pd.DataFrame:
        """The whole city, with a row for each period.

        `households`, `stayers`, `movers`, `arrivals` and `departures` count agents. `units`, `vacant`,
        `demolished`, `added`, `built` and `planned` count units. Then come the `mean_rent` that agents pay,
        the number of limits that are `binding`, and the solver's `iterations` and `residual`.

        With several submarkets, see `by_submarket`. Here `agents` then counts everyone, while `households`
        and `mean_rent` are only of the submarkets whose agents the model's `nouns` call households, or
        else of the first.
        """
        data, own = data_of(self.market), self._sums(*of_households(self.market.units, self._submarkets))
        rows = [_sums(period, data.types, data.agents) | period._search for period in self.periods.values()]
        table = pd.DataFrame(rows, own.index).assign(mean_rent=own["mean_rent"])
        table.insert(0, "households", own["agents"])
        return table if len(self._submarkets) > 1 else table.drop(columns="agents")

    def tables(self) -> dict[str, pd.DataFrame]:
        tables: dict[str, pd.DataFrame | pd.Series] = {
            "periods": self.totals.assign(rent_basis=self.rent_basis),
            "location": self.location,
            "households": self.households,
            "rents": self.stock,
            "supply": self.new_units,
            "shadow_prices": self.regulations,
            "attributes": self.attributes,
            **{name: self.totals_by(*by) for name, by in self.groups.items()},
        }
        if len(self._submarkets) > 1:
            tables["periods_by_submarket"] = self.by_submarket
        with_roads = {year: period for year, period in self.periods.items() if Roads.of(period._faded)}
        if flows := {year: period.equilibrium.flows for year, period in with_roads.items()}:
            tables["flows"] = pd.concat(flows, names=["period"])
        return {name: table.reset_index() for name, table in tables.items()}

    @property
    def _mechanisms(self) -> list[str]:
        """The user's own, in any period. No folder can hold a model that has one."""
        own = (one for period in self.periods.values() for one in period.model.mechanisms)
        return list(dict.fromkeys(type(one).__name__ for one in own))

    @property
    def _given(self) -> LandMarket | None:
        return None if self._mechanisms else self.market

    def files(self) -> dict[str, Any]:
        files = super().files()
        if not self._mechanisms:
            for year, period in self.periods.items():
                files |= {f"{BY_PERIOD}/{year}/{name}": file for name, file in period.model.files().items()}
        return files

    def summary(self) -> dict[str, Any]:
        return {
            **super().summary(),
            "converged": self.failure is None,
            "kind": "forecast",
            "periods": list(self.periods),
            "failure": self.failure and dict(zip(("period", "reason"), self.failure, strict=True)),
            "rent_basis": list(self.rent_basis),
            "mechanisms": self._mechanisms,
        }

    def _story(self, words: Units, name: str, table: pd.DataFrame) -> Iterator[str]:
        """Of one submarket, from the base year to the last."""
        (first, old), (last, new) = table.iloc[[0, -1]].iterrows()
        then, now = (words.count(row["agents"], name) for row in (old, new))
        yield f"in {last} there are {now}, against {then} in {first}"
        if not self.rent_note and table["mean_rent"].notna().all():
            rents = f"from {words.money(old['mean_rent'])} to {words.flow(new['mean_rent'])}"
            yield f"the mean rent of {words.noun(name, 'units')} goes {rents}"
        built = building(words, name, table["built"].iloc[1:].sum(), new["vacant"], new["units"])
        yield f"after {first}, {built}"

    def overview(self) -> Overview:
        years, run, words = list(self.periods), self.run, told_apart(self.market.units, self._submarkets)
        verdict = "Forecast complete" if self.failure is None else f"Forecast stopped in {self.failure[0]}"
        span = f"{years[0]} to {years[-1]}" if len(years) > 1 else years[0]
        story, tables = list[str](), []
        for name in self._submarkets:
            sums = self._sums(name).round(9) + 0.0
            story += map(sentence, self._story(words, name, sums) if len(years) > 1 else ())
            shown = sums[["agents", "movers", "built", "demolished", "vacant"]].map(amount)
            shown["mean_rent"] = sums["mean_rent"].map(words.flow, na_action="ignore")
            tables.append(shown.rename(columns={"agents": words.noun(name)}))
        tables[0]["binding"] = [period._search["binding"] for period in self.periods.values()]
        return Overview(
            f"{verdict}: {counted(len(years), 'period')} solved, {span}",
            f"{run.formulation}, {run.solver}, {run.seconds:.2g} s",
            f"Largest residual {self.residual:.0e}.",
            notes=[f"With your {listing(self._mechanisms)}."] if self._mechanisms else [],
            table="\n\n".join(table.reset_index().to_string(index=False, na_rep="") for table in tables),
            footnotes=[self.rent_note] if self.rent_note else [],
            story=story,
        )


def _sums(period: Period, types: Any, clusters: Any) -> dict[str, float]:
    people, stock = period.households.loc[clusters].sum(), period.stock
    return {
        "agents": people["count"],
        **people[["stayers", "movers", "arrivals", "departures"]],
        **stock[stock.index.isin(types, level="type")].drop(columns=["rent", "gap"], errors="ignore").sum(),
        "mean_rent": mean_rent(period.city, clusters),
    }


# What to question, although every period is an equilibrium


def _doubts_of_period(period: Period) -> Iterator[str]:
    yield from period.equilibrium.warnings
    city, compliance = period.city, Compliance.of(period.city.data, period.city.units)
    if limits := city.data.describe_limits(np.flatnonzero(compliance.slack < -2 * FULL * compliance.size)):
        yield f"Older stock breaks {limits}, and stays because of grandfather."
    # Relative rents are below 0 by design, and an equilibrium under free entry has a warning of its own.
    excused = period.rent_basis == "relative" or data_of(period.equilibrium).free_entry
    if not excused and city.units[city.rents < 0].sum() > 0.01 * city.units.sum():
        remedy = "Check the costs and reserve rents." if city.data.free_entry else FREE_ENTRY
        yield f"Some rents are below 0. {remedy}"


def _doubts_of_path(periods: list[Period], types: pd.Index, noun: str) -> Iterator[str]:
    """Of one submarket: building while its units empty, and zones that boom with no limit of their own."""
    first, last, data = periods[0], periods[-1], periods[-1].city.data
    options, rules = data.exists & data.types.isin(types), data.regulations
    built = (sum(period.city.new for period in periods[1:]) * options).sum(axis=1)
    before, after = ((period.city.units * options).sum(axis=1) for period in (first, last))
    vacant = [ratio(p.city.vacant[options].sum(), p.city.units[options].sum()) for p in (first, last)]
    if before.any() and after.any() and min(vacant[1] - vacant[0], built.sum() / after.sum()) > GLUT:
        yield (
            f"Builders add {amount(built.sum())} {noun} of {names(types)}, although the vacant share rises "
            f"from {vacant[0]:.0%} in {first.year} to {vacant[1]:.0%} in {last.year}. Check the base year's "
            "pace of building against the scenario's growth and redevelopment, and lambda, which says how "
            "soon falling rents stop builders."
        )
    capped = ((rules.sign > 0) & (rules.zone >= 0)) @ rules.weights.sign().maximum(0)
    found = (built > (RUNAWAY_GROWTH - 1) * before) & (built > RUNAWAY_SHARE * built[options.any(1)].mean())
    found &= ~(capped.reshape(options.shape) * options).any(axis=1)
    if zones := sorted(np.flatnonzero(found).tolist(), key=lambda zone: -built[zone]):
        named = [last.model.units.name("zone", zone) for zone in data.zones]
        growth = [f"'{named[z]}' (from {before[z]:,.0f} to {after[z]:,.0f} {noun})" for z in zones]
        yield (
            f"Of all new {noun} of {names(types)} until {last.year}, {built[zones].sum() / built.sum():.0%} "
            f"go to {listing(growth)}. Nothing in the model says that there is room. If there is not, add "
            "limits to regulations."
        )
