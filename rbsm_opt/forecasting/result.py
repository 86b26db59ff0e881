"""A forecast: the tables of its periods together, their totals, and its printout."""

from collections.abc import Callable, Iterator
from functools import cached_property
from os import PathLike
from typing import Any

import pandas as pd

from rbsm_opt.core import Overview, Result
from rbsm_opt.core.units import Units
from rbsm_opt.errors import InputError
from rbsm_opt.forecasting.doubts import doubts
from rbsm_opt.forecasting.period import Period
from rbsm_opt.land import LandMarket
from rbsm_opt.land.market import data_of, reader_of
from rbsm_opt.land.measures import Submarkets, mean_rent, submarkets_of
from rbsm_opt.land.mechanisms.roads import Roads
from rbsm_opt.land.naming import told_apart
from rbsm_opt.land.result import building
from rbsm_opt.scenarios.common import total_run
from rbsm_opt.scenarios.markets import households_in, rent_note
from rbsm_opt.tables import Files, Table
from rbsm_opt.tables.table import vouched
from rbsm_opt.words import amount, counted, listing, sentence

BY_PERIOD = "solved_by_period"  # in a folder of results: a model folder for each year
OF_AGENTS = ["count", "stayers", "movers", "arrivals", "departures"]  # the columns that add up
OF_UNITS = ["units", "vacant", "demolished", "added", "built", "planned"]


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
    rent_basis : Series
        By period, what the level of rents rests on: 'market', 'held' or 'relative'.
    rent_note : str
        A caution about the level of rents. It is empty where the market sets them in every period.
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
        self.residual = max(period.residual for period in periods)
        years = pd.Index(self.periods, name="period")
        self.rent_basis = pd.Series([period.rent_basis for period in periods], years, name="rent_basis")
        self.rent_note = rent_note(self.rent_basis)
        self._binding = [int((period.city.shadow_prices > 0).sum()) for period in periods]
        own = (type(one).__name__ for period in periods for one in period.model.mechanisms)
        self._mechanisms = list(dict.fromkeys(own))  # no folder can hold a model that has one

    def _stacked(self, part: Callable[[Period], Any]) -> Any:
        return pd.concat({year: part(period) for year, period in self.periods.items()}, names=["period"])

    @cached_property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        """What to know before using the numbers: each warning once, with its years."""
        return tuple(doubts(list(self.periods.values()), self._submarkets))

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

    def _sums(self, types: Any, clusters: Any) -> pd.DataFrame:
        """By period, of these types and clusters."""
        people, stock = self.households[OF_AGENTS], self.stock[OF_UNITS]
        sums = people[people.index.isin(clusters, "agent")].groupby("period").sum()
        sums = sums.join(stock[stock.index.isin(types, "type")].groupby("period").sum())
        sums["mean_rent"] = [mean_rent(period.city, clusters) for period in self.periods.values()]
        return sums.rename(columns={"count": "agents"})

    @property
    def by_submarket(self) -> pd.DataFrame:
        """The flows of `totals` by submarket and period. A lone submarket has the name "".

        `agents`, `stayers`, `movers`, `arrivals` and `departures` count agents. `units`, `vacant`,
        `demolished`, `added`, `built` and `planned` count units. The agents pay the `mean_rent`.
        """
        tables = {name: self._sums(*own) for name, own in self._submarkets.items()}
        return pd.concat(tables, names=["submarket"])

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
        data, periods = data_of(self.market), self.periods.values()
        table, own = self._sums(data.types, data.agents), households_in(self.market, self._submarkets)
        table.insert(0, "households", [period.households["count"][own].sum() for period in periods])
        table["mean_rent"] = [mean_rent(period.city, own) for period in periods]
        table["binding"] = self._binding
        table["iterations"] = [sum(result.run.iterations for result in period._solved) for period in periods]
        table["residual"] = [period.residual for period in periods]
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
        if flows := {p.year: p.equilibrium.flows for p in self.periods.values() if Roads.of(p.city.data)}:
            tables["flows"] = pd.concat(flows, names=["period"])
        return {name: table.reset_index() for name, table in tables.items()}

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
        for name, own in self._submarkets.items():
            sums = self._sums(*own).round(9) + 0.0
            story += map(sentence, self._story(words, name, sums) if len(years) > 1 else ())
            shown = sums[["agents", "movers", "built", "demolished", "vacant"]].map(amount)
            shown["mean_rent"] = sums["mean_rent"].map(words.flow, na_action="ignore")
            tables.append(shown.rename(columns={"agents": words.noun(name)}))
        tables[0]["binding"] = self._binding
        if self.rent_basis.nunique() > 1:
            tables[0]["rent_basis"] = self.rent_basis
        return Overview(
            f"{verdict}: {counted(len(years), 'period')} solved, {span}",
            f"{run.formulation}, {run.solver}, {run.seconds:.2g} s",
            f"Largest residual {self.residual:.0e}.",
            notes=[f"With your {listing(self._mechanisms)}."] if self._mechanisms else [],
            table="\n\n".join(table.reset_index().to_string(index=False, na_rep="") for table in tables),
            footnotes=[self.rent_note] if self.rent_note else [],
            story=story,
        )


Source = Forecast | pd.DataFrame | pd.Series | str | PathLike[str]


def table_of(source: Source, name: str, argument: str) -> Table:
    """One of a forecast's tables, from the forecast, its folder or the table itself."""
    if isinstance(source, str | PathLike):
        return Files(source).table(name)
    table = vouched(getattr(source, name).reset_index()) if isinstance(source, Forecast) else source
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise InputError(f"{argument} is a {type(source).__name__}. Give a forecast, its folder or a table.")
    return Table.of(table, argument)
