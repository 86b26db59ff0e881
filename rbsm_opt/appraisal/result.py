"""The table that a planner hands in."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add, mul
from re import sub
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.appraisal.measures import Measures, submarkets_of
from rbsm_opt.appraisal.snapshot import Snapshot
from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array
from rbsm_opt.land.result import FREE_ENTRY
from rbsm_opt.scenarios.markets import UNLIKE, comparable
from rbsm_opt.tables import column_key
from rbsm_opt.words import amount, listing

COLUMNS = ["base", "changed", "change"]
TOTALS = ("agents", "built", "vacant", "outlay")  # which are 0 where a city lacks the zone or the cluster
MONEY = ["welfare", "benefit", "outlay", "rent_of_stock"]  # sums for the time that one rent is paid for
DISCOUNT = 0.03  # a year; assumed
NOISE = 1e-7  # a change that is this small beside its levels is the solver's rounding


@dataclass(frozen=True, eq=False)
class Pair:
    """The two cities of one period."""

    base: Measures
    changed: Measures
    cost: float

    @cached_property
    def counts(self) -> pd.DataFrame:
        cities = self.base.city, self.changed.city
        return pd.concat(
            [pd.Series(one.located.sum(axis=(0, 1)), one.agents) for one in cities], axis=1
        ).fillna(0.0)

    @property
    def same_people(self) -> bool:
        return bool(np.allclose(self.counts[0], self.counts[1], rtol=1e-6, atol=0))

    @cached_property
    def comparable(self) -> bool:
        return comparable(self.base.city.preferences, self.changed.city.preferences)

    @cached_property
    def gains(self) -> pd.Series:
        """Of one agent of each cluster."""
        before, after = (pd.Series(one.city.surplus, one.city.agents) for one in (self.base, self.changed))
        return (after - before).reindex(self.counts.index) * (1.0 if self.comparable else np.nan)

    @cached_property
    def benefit(self) -> pd.Series:
        """Of those who are there in the base."""
        return (self.gains * self.counts[0]).where(self.counts[0] > 0, 0.0)

    @cached_property
    def money(self) -> pd.DataFrame:
        base, changed = self.base, self.changed
        costs = np.array([base.city.project_cost, changed.city.project_cost + self.cost])
        welfare = (
            [base.city.welfare, changed.city.welfare]
            if self.same_people and self.comparable
            else [np.nan] * 2
        )
        rows = {"welfare": welfare - costs, "outlay": np.add([base.outlay, changed.outlay], costs)}
        table = pd.DataFrame.from_dict(rows, "index", columns=COLUMNS[:2]).rename_axis("measure")
        return table.assign(change=table["changed"] - table["base"])

    def overall(self) -> pd.DataFrame:
        parts = self.by_area(lambda city: np.full(len(city.zones), "all", object), "area").droplevel("area")
        table = pd.concat([parts, pd.concat({"": self.money}, names=["submarket"])])
        return table[~table.index.duplicated(keep="last")].dropna(how="all")

    def by_cluster(self) -> pd.DataFrame:
        return self._side_by_side(
            self.base.by_cluster().assign(benefit=self.benefit), self.changed.by_cluster()
        )

    def by_area(self, areas: Callable[[Snapshot], Any], name: str) -> pd.DataFrame:
        base = self.base.by_area(areas(self.base.city), name, self.gains)
        return self._side_by_side(base, self.changed.by_area(areas(self.changed.city), name))

    def incidence(self) -> pd.DataFrame:
        """The gains add up to that in welfare."""
        rows = [("cluster", *row) for row in zip(self.gains.index, self.benefit, self.gains, strict=True)]
        welfare, outlay = self.money["change"]
        old, new = self.base.city, self.changed.city
        gains = {"owners and suppliers": welfare + outlay - self.benefit.sum(skipna=False)}
        if old.stock is not None and new.stock is not None and self.comparable:
            (before, stock), (after, later) = (
                [pd.DataFrame(array, one.zones, one.types).stack() for array in (one.rents, one.stock)]
                for one in (old, new)
            )
            gains = {
                "owners": (stock * after).sum() - (stock * before).sum(),
                "builders": new.builders - old.builders,
            }
            if added := (later.sub(stock, fill_value=0.0) * after).sum():
                gains["owners of added stock"] = added
            if others := new.others - old.others:
                gains["others, by your mechanisms"] = others
        rows += [
            (party, "", gain, np.nan) for party, gain in (gains | {"public purse": 0.0 - outlay}).items()
        ]
        return pd.DataFrame(rows, columns=["party", "agent", "gain", "gain_per_agent"])

    def _side_by_side(self, base: pd.DataFrame, changed: pd.DataFrame) -> pd.DataFrame:
        """A row for each label and measure. A benefit has no levels, and comes with the base."""
        labels = base.index.append(changed.index.difference(base.index, sort=False))
        totals = dict.fromkeys(base.columns.intersection(list(TOTALS)), 0.0)
        sides = [
            pd.concat(
                [one, pd.DataFrame(totals, labels.difference(one.index))] if len(one) < len(labels) else [one]
            )
            .reindex(index=labels, columns=base.columns)
            .rename_axis(columns="measure")
            .stack()
            for one in (base, changed)
        ]
        table = pd.concat([*sides, sides[1] - sides[0]], axis=1, keys=COLUMNS)
        measure = table.index.get_level_values("measure")
        benefit = measure == "benefit"
        table.loc[benefit, "change"], table.loc[benefit, "base"] = table.loc[benefit, "base"], np.nan
        if (self.base.city.rent_basis == "relative") != (self.changed.city.rent_basis == "relative"):
            table.loc[measure == "rent", "change"] = np.nan
        return table.dropna(how="all")


class Appraisal(Result):
    """What a change does, to whom and where. Made by `appraise`.

    Its tables have a row for each measure, with its `base`, `changed` and `change`. Those of forecasts have
    `period` as their first level, and `whole_path` has the same tables for all periods together.

    Parameters
    ----------
    base, changed
        The two cities by period, as `appraise` reads them. Periods that both have are compared.
    cost
        As in `appraise`.
    seconds
        The time taken.
    discount
        As in `appraise`.

    Attributes
    ----------
    discount : float
        The yearly rate of the present values in `whole_path`.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    warnings : tuple of str
        What to know before using the numbers.
    """

    def __init__(
        self,
        base: Mapping[Any, Snapshot],
        changed: Mapping[Any, Snapshot],
        cost: float,
        seconds: float,
        discount: float = DISCOUNT,
    ) -> None:
        periods = [period for period in base if period in changed]
        self.discount, self._summed = discount, False
        self._cities = cities = [side[period] for period in periods for side in (base, changed)]
        submarkets = submarkets_of(cities)
        self._pairs = {
            period: Pair(Measures(base[period], submarkets), Measures(changed[period], submarkets), cost)
            for period in periods
        }
        self.run, self.residual = Run("appraisal", "NumPy", 0, seconds), max(one.residual for one in cities)
        self.warnings = tuple(self._doubts(sorted(set(base) ^ set(changed))))

    def _stacked(self, table: Callable[[Pair], pd.DataFrame]) -> pd.DataFrame:
        if None in self._pairs:
            return table(self._pairs[None])
        tables = {period: table(pair) for period, pair in self._pairs.items()}
        if not self._summed:
            return pd.concat(tables, names=["period"])
        total = list(tables.values())[-1].copy()
        values, measure = (
            np.array([one.reindex(total.index) for one in tables.values()]),
            total.index.get_level_values("measure"),
        )
        total[measure == "built"] = values.sum(axis=0)[measure == "built"]
        total[measure.isin(MONEY)] = np.tensordot(self._weights, values, 1)[measure.isin(MONEY)]
        return total.dropna(how="all")

    @cached_property
    def _weights(self) -> Array:
        """Of each period in the sum over years t of gain[t] / (1 + discount) ^ (t - base year).

        A year between two periods has a gain on the straight line between theirs.
        """
        periods = [period or 0 for period in self._pairs]
        years = np.arange(periods[0], periods[-1] + 1)
        factors = (1.0 + self.discount) ** (periods[0] - years)
        return np.array([np.interp(years, periods, one) @ factors for one in np.eye(len(periods))])

    @property
    def whole_path(self) -> "Appraisal":
        """Of forecasts, the appraisal of all periods together. Its tables have no `period`.

        `built` is the sum over the periods. Gains, welfare and outlay are present values in the base year,
        with one rent a year: multiply by 12 if rents are monthly. The rest is as in the last period.
        """
        whole = copy(self)
        whole._summed = True
        return whole

    @property
    def market(self) -> LandMarket | None:
        """The model whose zones the maps show."""
        return next((one.market for one in self._cities if one.market is not None), None)

    @property
    def groups(self) -> list[str]:
        """The names that `by` takes: "agent", "zone", and the columns that group zones."""
        return ["agent", "zone", *dict.fromkeys(name for one in self._cities for name in one.groups)]

    @property
    def overall(self) -> pd.DataFrame:
        """`base`, `changed` and `change` by submarket and measure, such as rent, built or benefit.

        Welfare and outlay of the whole city have the submarket "". They and benefit are sums of money.
        """
        return self._stacked(Pair.overall)

    @property
    def incidence(self) -> pd.DataFrame:
        """Who gains, in money: `party`, `agent`, `gain`, and for a cluster `gain_per_agent`.

        The parties are the clusters, owners and suppliers, and the public purse.
        """
        tables = {period: pair.incidence() for period, pair in self._pairs.items()}
        if None not in tables and not self._summed:
            return pd.concat(tables, names=["period"]).reset_index("period").reset_index(drop=True)
        gains = (one.set_index(["party", "agent"]) for one in tables.values())
        return reduce(add, map(mul, gains, self._weights)).reset_index()

    def by(self, group: str) -> pd.DataFrame:
        """The measures of each cluster, zone or group of zones.

        Parameters
        ----------
        group
            "agent", "zone", or a column of labels in `zones`, such as "county".

        Returns
        -------
        DataFrame
            By agent and measure, or else by submarket, area and measure.
        """
        if group not in self.groups:
            raise InputError(f"There is no group '{group}'. {suggestion(group, self.groups)}")
        if group == "agent":
            return self._stacked(Pair.by_cluster)
        known: dict[str, str] = {}
        for one in self._cities:
            if group == "zone" or group in one.groups:
                known = dict(zip(one.zones, one.groups.get(group, one.zones), strict=True)) | known
        return self._stacked(
            lambda pair: pair.by_area(
                lambda city: np.array([known.get(z, "") for z in city.zones], object), group
            )
        )

    def _doubts(self, unmatched: list[int]) -> Iterator[str]:
        if unmatched:
            yield f"Only one of the forecasts has {listing(list(map(str, unmatched)))}, which is left out."
        if not all(pair.same_people for pair in self._pairs.values()):
            yield (
                "The clusters' counts differ, so welfare cannot be compared and is blank. Benefits are those "
                "of the base's agents."
            )
        if not all(pair.comparable for pair in self._pairs.values()):
            yield f"Gains and welfare are blank: {UNLIKE}."
        if any(one.preferences.empty for one in self._cities):
            yield (
                "These results do not hold their model. What needs it is blank, segregation is of those who "
                "bid, and both cases are taken to have the same tastes. For the whole table, solve again."
            )

    @cached_property
    def noise(self) -> float:
        """The sum of money that is no more than the solver's rounding."""
        city, rounding = self._cities[0], NOISE * self._weights.sum()
        return float(
            rounding * city.located.sum() * (1 / self.market.mu if self.market else np.nanstd(city.rents))
        )

    def rounded(self, table: pd.DataFrame) -> pd.DataFrame:
        """One of the tables as it is shown, with 0 for a change that is only rounding.

        Parameters
        ----------
        table
            A table of this appraisal, such as `overall`.

        Returns
        -------
        DataFrame
        """
        measure = table.index.get_level_values("measure")
        noise = NOISE * table[COLUMNS[:2]].abs().max(axis=1).groupby(measure).transform("max").clip(lower=1.0)
        noise = noise.mask(measure.isin(MONEY), self.noise)
        table = table.mask(table.abs() < 1e-12, 0.0)
        return table.assign(change=table["change"].mask(table["change"].abs() <= noise, 0.0))

    def _printed(self) -> tuple[list[str], str]:
        """Sentences on who gains, and a table, of the whole path."""
        overall, gains = self.whole_path.overall, self.whole_path.incidence
        shown = self.rounded(overall)
        measure = shown.index.get_level_values("measure")
        shown.loc[measure == "welfare", COLUMNS[:2]] = np.nan
        idle = (shown["change"] == 0) & ((measure == "agents") | (shown["base"] == 0))
        cells = (
            shown[~idle & (measure != "rent_of_stock")]
            .map(lambda value: "" if np.isnan(value) else amount(value))
            .reset_index()
        )
        lines, rows = [], gains.sort_values("gain", key=abs, ascending=False).to_dict("records")
        for side, sign, plus in ("Gain", 1, "+"), ("Lose", -1, ""):
            parties = [row for row in rows if sign * row["gain"] > self.noise]
            if named := [f"{row['agent'] or row['party']} {plus}{amount(row['gain'])}" for row in parties]:
                lines.append(f"{side}: {listing(named)}.")
        shares = gains[gains["party"].isin(["owners", "builders"])].set_index("party")["gain"]
        if len(shares) and (outlay := overall["change"].get(("", "outlay"), 0)) > self.noise:
            parts = [
                f"{party} {'lose' if x < 0 else 'gain'} {abs(x):.2f}"
                for party, x in (shares / outlay).round(2).items()
            ]
            lines.append(f"For each 1 of outlay, {listing(parts)}.")
        return lines, cells.loc[:, (cells != "").any()].to_string(index=False)

    @property
    def span(self) -> str:
        """Of forecasts, a sentence on what the figures of `whole_path` stand for."""
        if None in self._pairs:
            return ""
        first, last = min(self._pairs), max(self._pairs)
        return (
            f"Building is the sum from {first} to {last}. Gains, welfare and outlay are present values in "
            f"{first}, at {100 * self.discount:g}% a year and with one rent a year (for monthly rents, "
            f"multiply by 12). The rest is as in {last}."
        )

    def overview(self) -> Overview:
        (lines, table), verdict = self._printed(), "Appraisal"
        if self.span:
            built = round(self.summary()["built_change"], 6)
            verdict += f" of {min(self._pairs)} to {max(self._pairs)}"
            more = "fewer" if built < 0 else "more"
            lines.insert(0, f"Over the whole path, {amount(abs(built))} {more} units are built.")
        held = (
            "The level of rents is held by a rule, so changes in the mean rent and in who gains are assumed. "
            + FREE_ENTRY
        )
        footnotes = [self.span] if self.span else []
        if any(one.rent_basis != "market" for one in self._cities):
            footnotes.append(held)
        evidence = f"Largest residual {self.residual:.0e}."
        return Overview(verdict, evidence=evidence, notes=lines, table=table, footnotes=footnotes)

    def tables(self) -> dict[str, pd.DataFrame]:
        parts = {"appraisal_by_" + sub(r"\W", "_", column_key(name)): self.by(name) for name in self.groups}
        tables = {name: table.reset_index() for name, table in {"appraisal": self.overall, **parts}.items()}
        whole = self.whole_path.tables() if self.span and not self._summed else {}
        return (
            tables
            | {"incidence": self.incidence}
            | {f"whole_path_{name}": one for name, one in whole.items()}
        )

    def summary(self) -> dict[str, Any]:
        changes = self.whole_path.overall["change"]
        known = {f"{name}_change": changes.dropna().get(("", name)) for name in ("welfare", "outlay")}
        if self.span:
            known |= {"built_change": changes.xs("built", level="measure").sum(), "discount": self.discount}
        return {**super().summary(), "kind": "appraisal", **known}


def pairs_of(appraisal: Appraisal) -> Mapping[Any, Pair]:
    """By period, or else under None."""
    return appraisal._pairs
